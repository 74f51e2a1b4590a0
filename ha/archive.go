package ha

import (
	"cmp"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
)

// archiveSlot holds on each standby the WAL that the primary has not archived.
// PostgreSQL takes whatever a standby has received for archived, so a new
// primary looks for that WAL in the archive, and queues what is missing.
const archiveSlot = config.OwnSlotPrefix + "archive"

// unarchived is where a primary's archive is known to be whole up to, or 0.
func (d *decision) unarchived() wal.LSN {
	slot, mending := d.slot(archiveSlot)
	if mending && d.Data.Unarchived != 0 {
		return min(d.mendFrom(slot), d.Data.Unarchived)
	}
	return d.Data.Unarchived
}

// mendFrom lies before the slot if archiving was behind already when the slot was made.
func (d *decision) mendFrom(slot facts.Slot) wal.LSN {
	return min(slot.Restart, cmp.Or(d.heardUnarchived, slot.Restart))
}

// keepArchive reports whether this server should have the slot.
func (d *decision) keepArchive(change *Slots) bool {
	if !d.Server.Archives {
		return false
	}
	primary, live := d.livePrimary()
	leads := live && primary.ID == d.Self.ID
	if live && !leads && primary.Unarchived != 0 {
		d.heardUnarchived = primary.Unarchived
	}
	if leads && d.Server.ArchiveFails != "" && d.waited("archive", 10*time.Second) {
		d.warn("%s cannot archive %s: see postgresql.log in state_dir", d.Self.Name, d.Server.ArchiveFails)
	}
	if !d.Server.Restores || !d.State.Settings.UseSlots {
		if leads && len(d.others()) > 0 {
			d.warn("a failover or a switchover can leave a gap in the WAL archive: set restore_command, and leave use_slots on")
		}
		return false
	}
	switch slot, exists := d.slot(archiveSlot); {
	case leads && exists:
		if job := d.Jobs[JobArchive]; job.Err != "" {
			d.warn("%s cannot close the gap in the WAL archive: %s", d.Self.Name, job.Err)
		}
		if d.idle(JobArchive, 5*time.Second) && d.Server.Well > d.Jobs[JobArchive].Ended {
			d.do(MendArchive{Slot: archiveSlot, From: d.mendFrom(slot)})
		}
	case !live || d.Server.Primary || primary.Unarchived == 0:
	case !exists:
		change.Create = append(change.Create, archiveSlot)
	case slot.Lost && primary.Unarchived >= d.Data.Oldest:
		change.Drop, change.Create = append(change.Drop, archiveSlot), append(change.Create, archiveSlot)
	case !slot.Lost && min(primary.Unarchived, d.Server.Replayed) > slot.Restart:
		change.Advance[archiveSlot] = min(primary.Unarchived, d.Server.Replayed)
	}
	return true
}
