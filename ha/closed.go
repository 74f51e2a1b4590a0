package ha

import (
	"fmt"
	"slices"
	"time"

	"github.com/pgha/pgha/postgres/facts"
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
	if d.noneAhead() || d.Server.HidesCommands {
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
	return d.holding() && len(d.State.Slots.Closed()) > 0 && (!d.Server.Up || d.admitted != d.Server.Run)
}

// occupySlots keeps the closed slots occupied and no others, and reports whether clients have yet to wait for that.
func (d *decision) occupySlots() bool {
	change := Occupy{Key: fmt.Sprint(d.Server.Run)}
	for _, name := range d.State.Slots.Closed() {
		if slot, intact := d.intactLogical(name); intact && !slot.Occupied && !slot.Streaming {
			change.Slots = append(change.Slots, kindOf(slot))
		}
	}
	for _, slot := range d.Server.Slots {
		if slot.Occupied && !d.State.Slots.Jumps[slot.Name].Closed {
			change.Vacate = append(change.Vacate, slot.Name)
		}
	}
	job, retry := d.Jobs[JobOccupy], time.Second
	if d.closesSlots() {
		retry = 200 * time.Millisecond
	}
	if len(change.Slots)+len(change.Vacate) > 0 {
		if job.Err != "" && d.waited("occupy fails", time.Second) {
			d.warn("%s cannot close or open a slot: %s", d.Self.Name, job.Err)
		}
		if d.idle(JobOccupy, retry) && d.Server.Well > job.Ended {
			d.do(change)
		}
	}
	done := len(change.Slots) == 0 && d.Server.Problem == "" || job.Key == change.Key && !job.Running && job.Err == ""
	if d.closesSlots() && !done && !d.waited("occupy", occupyPatience) {
		d.plan.Eager = true
		return true
	}
	if d.admitted != d.Server.Run {
		d.admitted = d.Server.Run
		d.plan.Setup = d.setupFor(raftfsm.Node{})
	}
	return false
}

// checkReturn looks where a client goes on when it first comes back after a jump.
func (d *decision) checkReturn(name string) {
	if slices.Contains(d.State.Slots.Missed, name) {
		d.warn("the client of the slot %s has missed changes, as it was too far ahead at a failover: set it up again, then unset slots.%[1]s and set it anew", name)
	}
	jump, awaited := d.State.Slots.Jumps[name]
	if !awaited {
		return
	}
	slot, intact := d.intactLogical(name)
	// Whoever else has a closed slot is thrown out.
	to, inUse := jump.To.LSN, slot.Streaming || slot.Active && !slot.Occupied && !jump.Closed
	switch {
	case intact && jump.Closed && !inUse && slot.Confirmed > to:
		// PostgreSQL goes on from there, whatever the client asks for.
		d.propose(raftfsm.ResumeSlot{Name: name, Jumped: to, Asked: slot.Confirmed})
	case !intact, !inUse && to < slot.Confirmed && slot.Confirmed <= d.Data.Position.LSN, inUse && slot.Asked == nil && d.waited("asked "+name, d.ttl()):
		// It must begin afresh, or reads on unseen, as through SQL. What it asks for next proves nothing.
		d.propose(raftfsm.ResumeSlot{Name: name, Jumped: to})
	case jump.Refused != 0 && !inUse && (slot.Asked == nil || *slot.Asked != to):
		// Any other position may be a look at the slot by somebody else, or a guess that repeats changes.
		d.warn("the client of the slot %s is kept out: it got commits that a failover lost, and would skip the changes from %s to %s. "+
			"Have it go on from exactly the first. For a subscription NAME: disable it, run `SELECT pg_replication_origin_advance('pg_' || s.oid, '%[2]s') "+
			"FROM pg_subscription s, pg_database d WHERE subname = 'NAME' AND subdbid = d.oid AND datname = current_database()` there, and enable it",
			name, to, jump.Refused)
	case slot.Occupied && slot.Asked != nil && *slot.Asked > to:
		d.propose(raftfsm.RefuseSlot{Name: name, Jumped: to, Asked: *slot.Asked})
	case slot.Asked != nil:
		d.propose(raftfsm.ResumeSlot{Name: name, Jumped: to, Asked: *slot.Asked})
	case slot.Occupied && d.waited("return "+name, returnPatience):
		d.warn("the slot %s is closed since a failover, until the log of %s shows that its client has tried to stream: start the client, "+
			"and see that it gets as far as the error `replication slot is active`; or to open the slot unchecked, unset slots.%[1]s and set it anew", name, d.Self.Name)
	}
}

// intactLogical goes by the server alone, so that a slip in the settings opens no slot.
func (o *Observation) intactLogical(name string) (facts.Slot, bool) {
	slot, found := o.slot(name)
	return slot, found && !slot.Lost && slot.Plugin != ""
}
