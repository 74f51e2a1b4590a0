package ha

import (
	"fmt"
	"slices"
	"time"

	"github.com/pgha/pgha/raftfsm"
)

// hears is true for a ttl after a beat, after this agent's start, and after a
// new lock. It only avoids needless failovers: the lease alone keeps them safe.
func (d *decision) hears() bool {
	lock := d.State.Lock
	switch {
	case d.holding():
		return true
	case lock.Holder == "":
		return d.Heard.Epoch > lock.Epoch && !d.passed(d.Heard.Until)
	}
	return !d.passed(max(d.Heard.Until, d.epochSeen.Add(d.ttl())))
}

// vacant is true if most voters do not hear a holder. After a release it is
// enough that they answer: a member that cannot hear them would get no lease.
func (d *decision) vacant() bool {
	lock := d.State.Lock
	silent := 0
	for _, id := range lock.Electorate.Voters {
		if r, ok := d.reachable(id); ok && (lock.Holder == "" || r.Epoch == lock.Epoch && !r.Hears) {
			silent++
		}
	}
	return silent >= lock.Electorate.Majority()
}

// elect takes a vacant lock if this member is the best for it.
func (d *decision) elect() {
	if d.own.Hears || d.own.Unfit != "" {
		return
	}
	lock := d.State.Lock
	f := d.field("")
	rank := slices.IndexFunc(f.eligible, func(c contact) bool { return c.ID == d.Self.ID })
	switch {
	case !d.quorum():
		d.say("hears no primary, and cannot elect one without a quorum")
	case !d.vacant() && lock.Holder == "":
		d.say("cannot take the lock: it does not hear from a majority of the voters")
	case !d.vacant():
		d.say("does not hear %s, but a majority may", d.State.Name(lock.Holder))
	case len(f.eligible) == 0:
		d.say("no member may become primary: %s", f.whyNone())
	case rank < 0 || !d.myTurn(rank):
		d.say("waits for %s to take the lock", f.eligible[0].Name)
	case d.Server.Seen:
		d.say("takes the lock: %s", d.vacancyCause())
		d.stand()
	}
}

// turn is how long a better candidate that reports gets to take the lock. That
// takes it four writes to disk in a row, which a busy host is slow with.
const turn = 2 * time.Second

// myTurn gives each better candidate its turn. After a release, one that is
// named gets it even if its report does not show the last WAL yet.
func (d *decision) myTurn(rank int) bool {
	lock := d.State.Lock
	patience := time.Duration(rank) * max(d.ttl()/3, turn)
	if named := lock.Handover.Candidate; lock.Holder == "" && named != "" && named != d.Self.ID {
		patience = max(patience, d.ttl()/3) // the others may hear it
		if _, reports := d.reachable(named); reports {
			patience = max(patience, turn)
		}
	}
	return d.waited(fmt.Sprint("turn ", d.State.Revision), patience)
}

func (d *decision) vacancyCause() string {
	lock := d.State.Lock
	switch {
	case d.State.Forced(d.Self.ID):
		return "an operator forced a failover"
	case lock.Holder == d.Self.ID:
		return "its last lease ended"
	case lock.Holder != "":
		return d.State.Name(lock.Holder) + " fell silent"
	case lock.Epoch == 0:
		return "the cluster is new"
	}
	return lock.Handover.Cause
}

func (d *decision) stand() {
	lock := d.State.Lock
	if !d.Jobs[JobPropose].Running {
		d.takeover = takeover{from: d.State.Name(d.State.Primary.ID), cause: d.vacancyCause(), since: d.Now}
		if lock.Holder == "" {
			d.takeover.planned = lock.Handover.Planned
			d.takeover.whole = lock.Handover.Planned && !d.State.Forced(d.Self.ID) && d.State.Primary.Reserved == 0
		} else {
			d.takeover.since = max(d.Heard.At, d.epochSeen)
			d.step("detection")
		}
	}
	d.propose(raftfsm.TakeLock{Expect: d.expect(), Process: d.Process, Position: d.Data.Position})
}
