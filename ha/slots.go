package ha

import (
	"slices"
	"strings"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// slotName is readable, and through the id never that of an earlier member.
func slotName(node raftfsm.Node) string {
	name := config.AsSlotName(node.Name)
	return config.OwnSlotPrefix + name[:min(len(name), 48)] + "_" + node.ID[:min(len(node.ID), 8)]
}

// keepSlots keeps a slot for every other data member, on standbys too, so that
// whichever is promoted still has the WAL that an absent member will need.
func (d *decision) keepSlots() {
	if !d.Server.Up || d.Server.Stopping || !d.Server.Seen || !d.Server.Answers || d.Server.Problem != "" || !d.ownData() {
		return
	}
	change := Slots{Advance: map[string]wal.LSN{}}
	var wanted []string
	for _, m := range d.State.Members {
		if d.State.Settings.UseSlots && !m.Witness && m.ID != d.Self.ID {
			wanted = append(wanted, slotName(m.Node))
			d.keepSlot(m, &change)
		}
	}
	ready := len(change.Create) == 0
	if d.keepArchive(&change) {
		wanted = append(wanted, archiveSlot)
	}
	d.keepPermanentSlots()
	for _, slot := range d.Server.Slots {
		if !d.State.Paused && strings.HasPrefix(slot.Name, config.OwnSlotPrefix) && !slices.Contains(wanted, slot.Name) {
			change.Drop = append(change.Drop, slot.Name)
		}
	}
	if ready {
		d.slotsReady = d.State.Index
	}
	job := d.Jobs[JobSlots]
	if len(change.Drop)+len(change.Create)+len(change.Advance) == 0 {
		return
	}
	if job.Err != "" && d.waited("slots", 5*time.Second) {
		d.warn("%s cannot keep its replication slots: %s", d.Self.Name, job.Err)
	}
	if d.idle(JobSlots, time.Second) && d.Server.Well > job.Ended {
		d.do(change)
	}
}

func (d *decision) keepSlot(m raftfsm.Member, change *Slots) {
	name := slotName(m.Node)
	slot, exists := d.slot(name)
	if !exists {
		change.Create = append(change.Create, name)
		return
	}
	report, reachable := d.reachable(m.ID)
	elsewhere := !slot.Active && (!d.Server.Primary || report.Relayed)
	switch {
	case slot.Lost && reachable || slot.HoldsRows && elsewhere:
		// A lost slot stays lost while its member is away, or it would fill up again.
		change.Drop, change.Create = append(change.Drop, name), append(change.Create, name)
	case elsewhere && reachable && d.accepted(report.Position):
		// Only to its checkpoint: a rewind of that member replays from there.
		to := report.Checkpoint.LSN
		if !d.Server.Primary {
			to = min(to, d.Server.Replayed)
		}
		if to > slot.Restart {
			change.Advance[name] = to
		}
	case !d.Server.Primary:
	case slot.Lost:
		d.warn("%s has been away for more WAL than max_slot_wal_keep_size allows: it may need `pgha reinit %s`", m.Name, m.Name)
	case d.Server.SlotCap > 0 && slot.Restart != 0 && slot.Restart.Behind(d.Data.Position.LSN) > d.Server.SlotCap/4*3:
		d.warn("the WAL kept for %s is near max_slot_wal_keep_size (%s); past that it will need a new clone",
			m.Name, config.FormatSize(d.Server.SlotCap))
	}
}
