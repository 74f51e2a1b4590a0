package ha

import (
	"fmt"
	"slices"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/raftfsm"
)

// No jump is certain to cover a client that PostgreSQL has not held back. So after a
// failover its slot is closed: the primary occupies it before anybody can connect. The
// client's attempt fails, but shows where it means to go on, and if that skips nothing the slot opens.

const (
	// occupyPatience is how long all clients wait for the slots to be occupied.
	occupyPatience = 3 * time.Second
	// returnPatience is how long a closed slot's client may stay away without a warning.
	returnPatience = 30 * time.Second
)

func (d *decision) slotsToClose() []string {
	if d.heldBack() || d.Server.HidesCommands {
		return nil
	}
	return d.State.Slots.Streamed
}

func (d *decision) warnOfHiddenCommands() {
	if d.Server.HidesCommands && len(d.State.Slots.Streamed) > 0 && !d.heldBack() {
		d.warn("after a failover %s could not stop a slot's client from skipping changes, since no log file shows what that asks for: "+
			"see to it that log_destination has stderr, log_min_messages is below fatal and log_replication_commands is on, "+
			"and run `pgha restart %[1]s` if pgha did not start it", d.Self.Name)
	}
}

// closesSlots is true from before a server can take writes until its closed slots are occupied.
func (d *decision) closesSlots() bool {
	return d.holding() && len(d.State.Slots.Closed) > 0 && (!d.Server.Up || d.admitted != d.Server.Run)
}

// occupySlots keeps the closed slots occupied and no others, and reports whether clients have yet to wait for that.
func (d *decision) occupySlots() bool {
	change := Occupy{Key: fmt.Sprint(d.Server.Run)}
	for _, name := range d.State.Slots.Closed {
		wanted, _ := d.State.Settings.Slot(name)
		if slot, sound := d.sound(wanted); sound && !slot.Occupied && !slot.Streaming {
			change.Slots = append(change.Slots, wanted)
		}
	}
	for _, slot := range d.Server.Slots {
		if slot.Occupied && !slices.Contains(d.State.Slots.Closed, slot.Name) {
			change.Vacate = append(change.Vacate, slot.Name)
		}
	}
	job := d.Jobs[JobOccupy]
	if len(change.Slots)+len(change.Vacate) > 0 {
		if job.Err != "" && d.waited("occupy fails", time.Second) {
			d.warn("%s cannot close or open a slot: %s", d.Self.Name, job.Err)
		}
		if d.idle(JobOccupy, time.Second) && d.Server.Well > job.Ended {
			d.do(change)
		}
	}
	done := len(change.Slots) == 0 && d.Server.Problem == "" || job.Key == change.Key && !job.Running
	if d.closesSlots() && !done && !d.waited("occupy", occupyPatience) {
		d.plan.Eager = true
		return true
	}
	d.admitted = d.Server.Run
	d.plan.Setup = d.setupFor(raftfsm.Node{})
	return false
}

// checkReturn looks where a client goes on when it first comes back after a jump.
func (d *decision) checkReturn(wanted config.Slot) {
	slot, sound := d.sound(wanted)
	inUse := slot.Active && !slot.Occupied
	switch jumped, awaited := d.State.Slots.Jumped[wanted.Name]; {
	case !awaited:
	case !sound, !inUse && jumped < slot.Confirmed && slot.Confirmed <= d.Data.Position.LSN, inUse && slot.Asked == nil && d.waited("asked "+slot.Name, d.ttl()):
		// It must begin afresh, or reads on unseen, as through SQL. What it asks for next proves nothing.
		d.propose(raftfsm.ResumeSlot{Name: wanted.Name, Jumped: jumped})
	case slot.Occupied && slot.Asked != nil && *slot.Asked > jumped:
		d.warn("the client of the slot %s is kept out: it got commits that the cluster lost in a failover, and would skip the changes from %s to %s. "+
			"Have it go on from %[2]s. For a subscription, disable it, run `SELECT pg_replication_origin_advance('pg_' || oid, '%[2]s') "+
			"FROM pg_subscription WHERE subslotname = '%[1]s'` on the subscriber, and enable it", wanted.Name, jumped, *slot.Asked)
	case slot.Asked != nil:
		d.propose(raftfsm.ResumeSlot{Name: wanted.Name, Jumped: jumped, Asked: *slot.Asked})
	case slot.Occupied && d.waited("return "+slot.Name, returnPatience):
		d.warn("the slot %s is closed since a failover, until its client tries to stream: start that; "+
			"or to open the slot unchecked, unset slots.%[1]s and set it anew", wanted.Name)
	}
	if slices.Contains(d.State.Slots.Missed, wanted.Name) {
		d.warn("the client of the slot %s has missed changes, as it was too far ahead at a failover: set it up again, then unset slots.%[1]s and set it anew", wanted.Name)
	}
}
