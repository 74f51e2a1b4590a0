package ha

import (
	"slices"
	"strings"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// A permanent slot is made once, on the primary. Each standby keeps a copy that
// is never further on than the primary's, so after a promotion the slot's client
// may be sent something twice, and nothing is skipped.

// SlotAt is where a slot stands: the WAL that it holds, and for a logical one what its client has confirmed.
type SlotAt struct {
	Restart   wal.LSN `json:"restart"`
	Confirmed wal.LSN `json:"confirmed,omitempty"`
}

func (o *Observation) slot(name string) (facts.Slot, bool) {
	if i := slices.IndexFunc(o.Server.Slots, func(s facts.Slot) bool { return s.Name == name }); i >= 0 {
		return o.Server.Slots[i], true
	}
	return facts.Slot{}, false
}

func kindOf(s facts.Slot) config.Slot {
	kind := config.Slot{Name: s.Name, Type: config.SlotPhysical, Database: s.Database, Plugin: s.Plugin}
	if s.Plugin != "" {
		kind.Type = config.SlotLogical
	}
	return kind
}

// sound is true if the server has the slot as the settings describe it, with its WAL.
func (o *Observation) sound(wanted config.Slot) (facts.Slot, bool) {
	slot, found := o.slot(wanted.Name)
	return slot, found && !slot.Lost && wanted.Covers(kindOf(slot)) && wanted.Logical() == (slot.Plugin != "")
}

// describeSlots lists the permanent slots that this server has.
func (d *decision) describeSlots() (held map[string]SlotAt) {
	for _, wanted := range d.State.Settings.Slots {
		if slot, ok := d.sound(wanted); ok {
			if held == nil {
				held = map[string]SlotAt{}
			}
			held[slot.Name] = SlotAt{slot.Restart, slot.Confirmed}
		}
	}
	return held
}

// keepPermanentSlots has a lane of its own: making a logical slot waits for every open transaction.
func (d *decision) keepPermanentSlots() {
	change := PermanentSlots{Advance: map[string]wal.LSN{}}
	primary, live := d.livePrimary()
	for _, wanted := range d.State.Settings.Slots {
		if !live {
			break
		} else if primary.ID == d.Self.ID {
			d.keepOriginal(wanted, &change)
			d.checkReturn(wanted.Name)
		} else if original, exists := primary.Slots[wanted.Name]; exists && !d.Server.Primary {
			change.From = primary.Node
			d.keepCopy(wanted, original, &change)
		}
	}
	for _, slot := range d.Server.Slots {
		if live {
			d.judgeOtherSlot(slot, &change)
		}
	}
	d.warnOfHiddenCommands()
	if len(change.Drop)+len(change.Create)+len(change.Copy)+len(change.Hold)+len(change.Advance) == 0 {
		return
	}
	job := d.Jobs[JobPermanent]
	if job.Err != "" && d.waited("permanent slots", 2*time.Second) {
		d.warn("%s cannot keep the permanent slots: %s", d.Self.Name, job.Err)
	}
	if !job.Running && d.Server.Well > job.Ended && d.passed(job.Ended.Add(time.Second)) {
		d.do(change)
	}
}

func (d *decision) keepOriginal(wanted config.Slot, change *PermanentSlots) {
	_, exists := d.slot(wanted.Name)
	slot, sound := d.sound(wanted)
	made, streamed := slices.Contains(d.State.Slots.Made, wanted.Name), slot.Streaming && wanted.Logical()
	jump, awaited := d.State.Slots.Jumps[wanted.Name]
	switch {
	case sound && (!made || streamed && !slices.Contains(d.State.Slots.Streamed, wanted.Name)):
		d.propose(raftfsm.NoteSlot{Name: wanted.Name, Streamed: streamed})
	case sound && !slot.Active && d.leftByPatroni(slot):
		d.warn("the slot %s is named after a member that does not use it, and holds WAL back: run `pgha config unset slots.%[1]s`", slot.Name)
	// That ends the connection of an occupant, or of a client, which checkReturn must have seen first.
	case sound && slot.Unheld && !d.State.Paused && len(d.awaitedSlots()) > 0 && (!awaited || !slot.Active && !jump.Closed):
		change.Hold = append(change.Hold, wanted)
	case sound:
	case exists && !slot.Lost:
		d.warn("the slot %s on %s is of another type, database or plugin than the settings say: correct them, or drop it", wanted.Name, d.Self.Name)
	case exists || made:
		d.warn("the slot %s is lost, so its client has missed changes: set the client up again, and create the slot on %s by hand, or unset slots.%[1]s", wanted.Name, d.Self.Name)
	case !d.State.Paused:
		change.Create = append(change.Create, wanted)
	}
}

func (d *decision) keepCopy(wanted config.Slot, original SlotAt, change *PermanentSlots) {
	_, exists := d.slot(wanted.Name)
	slot, sound := d.sound(wanted)
	switch {
	case slot.Active:
	case sound:
		have, to := slot.Restart, original.Restart
		if wanted.Logical() {
			have, to = slot.Confirmed, original.Confirmed
		}
		if to = min(to, d.Server.Replayed); to > have {
			change.Advance[wanted.Name] = to
		}
	case d.State.Paused:
	case exists:
		change.Drop = append(change.Drop, wanted.Name)
	case !wanted.Logical():
		change.Create = append(change.Create, wanted)
	case d.own.State != StateStreaming || d.Self.Tags.ReplayDelay > 0 || slices.Contains(d.Data.SlotFiles, wanted.Name):
	// PostgreSQL would not start on a copy that it has no use or no room for.
	case !d.Server.Logical:
		d.warn("%s cannot copy the slot %s: set postgresql.parameters.wal_level to logical, and run `pgha restart %[1]s`", d.Self.Name, wanted.Name)
	case len(d.Data.SlotFiles)+len(change.Copy)+len(change.Create) >= d.Server.MaxSlots:
		d.warn("%s cannot copy the slot %s: raise postgresql.parameters.max_replication_slots, and run `pgha restart %[1]s`", d.Self.Name, wanted.Name)
	// A copy needs the WAL that the slot holds, and the database.
	case d.Data.Oldest <= original.Restart && d.Server.Replayed >= original.Restart:
		change.Copy = append(change.Copy, wanted.Name)
	}
}

// judgeOtherSlot deals with a slot that is neither pgha's own nor permanent.
func (d *decision) judgeOtherSlot(slot facts.Slot, change *PermanentSlots) {
	_, permanent := d.State.Settings.Slot(slot.Name)
	// PostgreSQL's own, as for a table that a subscription copies, start with pg_.
	if permanent || strings.HasPrefix(slot.Name, config.OwnSlotPrefix) || strings.HasPrefix(slot.Name, "pg_") || d.State.Settings.Ignores(kindOf(slot)) {
		return
	}
	switch {
	case d.State.Paused:
	case !slot.Active && (d.leftByPatroni(slot) || !d.Server.Primary && slices.Contains(d.State.Slots.Retired, slot.Name)):
		change.Drop = append(change.Drop, slot.Name)
	case slot.Plugin != "" && d.Server.Primary:
		d.warn("the slot %s on %s would not survive a failover: list it under slots, or in ignore_slots", slot.Name, d.Self.Name)
	case !slot.Active && slot.Restart != 0 && d.waited("idle slot "+slot.Name, 10*time.Second):
		d.warn("the slot %s on %s is idle, and holds WAL back: drop it, or list it under slots or in ignore_slots", slot.Name, d.Self.Name)
	}
}

// leftByPatroni is true of Patroni's slot for a member that now does without it.
func (d *decision) leftByPatroni(slot facts.Slot) bool {
	return slot.Plugin == "" && slices.ContainsFunc(d.State.Members, func(m raftfsm.Member) bool {
		r, _ := d.reachable(m.ID)
		return slot.Name == config.AsSlotName(m.Name) && (r.Serving || r.State == StateStreaming)
	})
}

// unreadSlots names the copies that the server has not taken up.
func (d *decision) unreadSlots() []string {
	return slices.DeleteFunc(slices.Clone(d.Data.SlotFiles), func(name string) bool {
		wanted, _ := d.State.Settings.Slot(name)
		_, read := d.slot(name)
		return read || !wanted.Logical()
	})
}

// restartsForSlots is true while a standby restarts to read the slots that it has
// copied. The standbys take turns, in the order of their names.
func (d *decision) restartsForSlots() bool {
	unread := d.unreadSlots()
	if _, live := d.livePrimary(); !live || len(unread) == 0 || d.State.Paused || d.own.State != StateStreaming || d.Server.Problem != "" {
		return false
	}
	earlier := slices.ContainsFunc(d.others(), func(c contact) bool { return c.Name < d.Self.Name && !c.Serving && len(d.lackedSlots(c.Report)) > 0 })
	if earlier && !d.waited("slot turn", 10*time.Second) {
		return false
	}
	if d.released() {
		d.say("restarts PostgreSQL, to take up its copy of the slot %s", unread[0])
		d.stop(false)
	}
	return true
}
