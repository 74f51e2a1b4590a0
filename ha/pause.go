package ha

import (
	"fmt"
	"time"

	"github.com/pgha/pgha/raftfsm"
)

// In pause the servers are the operator's: pgha starts, stops and promotes one
// only on an order. A member stops enforcing the lease only after Raft lists it
// as unfenced, and leaves that list only once it enforces the lease again. So
// whoever reads the state knows who may be writing.

// handsOff is true while this member's server may write without a lease.
func (o *Observation) handsOff() bool { return o.State.Paused && o.State.IsUnfenced(o.Self.ID) }

// keepFenceRecord moves this member onto and off the unfenced list.
func (d *decision) keepFenceRecord() {
	switch listed := d.State.IsUnfenced(d.Self.ID); {
	case d.Self.Witness || listed == d.State.Paused || d.Removed:
	case !listed:
		d.propose(raftfsm.Unfence{Expect: d.expect()})
	case !d.vipWithinLease():
		// The virtual IP still has the lifetime of the pause, which no successor could wait out.
	case d.holding():
		// It stays listed until its server is recorded, since only then may it be adopted.
		if d.leased() && !d.Lease.Tenure.Unfenced && d.State.Lock.Served && d.ownData() {
			d.propose(raftfsm.Refence{Expect: d.expect()})
		}
	case d.State.Primary.ID == d.Self.ID && (!d.probedSince("resume seen") || d.foreign()):
		// Its data may have been upgraded just before the resume. No standby is promoted past that.
	case d.Server.Seen && (!d.writable() || d.foreign()):
		d.propose(raftfsm.Refence{Expect: d.expect()})
	}
}

// probedSince is true once a probe has succeeded that began during a wait, or that has taken a ttl.
func (d *decision) probedSince(what string) bool {
	over := d.waited(what, d.ttl())
	fresh := over || d.Server.Well >= d.waits[what]
	d.plan.Eager = d.plan.Eager || !fresh
	return fresh
}

// upgradedUnseen is true if the primary's data was replaced and started in a
// pause that ended while its agent was away. Its clients may be writing to it.
func (d *decision) upgradedUnseen() bool {
	return d.foreign() && d.writable() && d.State.Primary.ID == d.Self.ID && d.State.IsUnfenced(d.Self.ID)
}

// leadInPause reports whether the pause overrules what a holder would do.
func (d *decision) leadInPause() bool {
	p := d.State.Primary
	ordered := d.takeover.since != 0 || d.State.Transfer.Underway() && d.State.Transfer.Candidate == d.Self.ID ||
		p.ID == d.Self.ID && p.Reserved != 0 || d.owed.start
	switch {
	case !d.Server.Seen:
	case d.own.Serving || ordered:
		return false
	case d.writable():
		d.say("holds the lock in pause; PostgreSQL is starting or stopping")
	case d.Server.Up:
		d.resign("its server is a standby, in pause")
	default:
		d.resign("its server is down, in pause")
		if d.Data.Clean && d.ownData() {
			d.resignation.release.Handover.Position = d.Data.Position
		}
	}
	return true
}

// awaitUnfencedPrimary holds back a promotion that was ordered in pause, and
// reports whether it does. Unless the last primary has handed over, no lease
// stops it: it must have seen this epoch, and be unable to write.
func (d *decision) awaitUnfencedPrimary() bool {
	s := d.State
	last, name := s.Primary.ID, s.Name(s.Primary.ID)
	if last == d.Self.ID || !s.IsUnfenced(last) || s.Forced(d.Self.ID) || s.Lock.Handover.Position.Known() {
		return false
	}
	if r, ok := d.reachable(last); ok && r.Epoch == d.tenure.Epoch && r.CannotWrite {
		return false
	}
	d.say("holds the lease, and waits for %s, which is unfenced, to take no writes", name)
	if d.waited("unfenced", d.ttl()) {
		d.propose(raftfsm.EndTransfer{ID: s.Transfer.ID, Cause: name + " is unfenced, and may be taking writes"})
	}
	return true
}

// exitInPause leaves the server running. A holder first sees its guard disarmed.
func (d *decision) exitInPause() {
	d.say("the agent is stopping, and leaves PostgreSQL as it is: the cluster is paused")
	if d.rebuilding() {
		d.shutDown()
	} else if !d.leased() || d.Lease.Tenure.Unfenced || d.waited("disarm", d.ttl()) {
		d.exitIfAsked()
	}
}

// followInPause is the decision of a member without the lock.
func (d *decision) followInPause() {
	if d.foreign() {
		d.warn("%s has another database than the cluster's", d.Self.Name)
	}
	switch {
	case d.rebuilding() || !d.Server.Seen:
	case d.writable() && d.Request != RequestReinit:
		d.claim()
	case !d.Server.Up && d.Request == "" && !d.owed.start && !d.cloneIsDue():
		d.say("PostgreSQL is stopped, and the cluster is paused")
	default:
		d.follow()
	}
	// A switchover that came to nothing leaves the role with the old primary.
	t := d.State.Transfer
	failed := !t.Underway() && d.State.Lock.Handover.Planned && d.State.Primary.ID == d.Self.ID
	if (t.Underway() && t.Candidate == d.Self.ID || failed) && !d.writable() {
		d.elect()
	}
}

// claim takes a vacant lock for a server that somebody has made a primary.
func (d *decision) claim() {
	// Another database is the cluster's only if it is where the primary's was.
	ours := d.ownData() || d.State.Primary.ID == d.Self.ID
	if ours && d.own.State == StateRunning && !d.own.Hears && d.vacant() && d.State.MayClaim(d.Self.ID) == nil {
		d.say("takes the lock: its server is a primary, in pause")
		d.takeover = takeover{}
		d.propose(raftfsm.TakeLock{Expect: d.expect(), Process: d.Process, Writable: true})
		return
	}
	d.say("runs as a primary without the lock; in pause pgha lets it")
	if holder := d.State.Lock.Holder; holder != d.Self.ID && d.waited(fmt.Sprint("second ", holder), time.Second) {
		d.warn("%s is a second primary: `pgha resume` will stop it, and rewind what it has written", d.Self.Name)
	}
}

// adopting is true if the holder's server became a primary in pause, by hand.
func (d *decision) adopting() bool {
	s := d.State
	// An agent that restarts after its own promotion still has to make the jump.
	own := d.takeover.since != 0 || d.skipsWAL() && d.Data.Position.Timeline == s.Primary.Reserved
	return s.IsUnfenced(d.Self.ID) && d.writable() && (d.foreign() || !s.Lock.Served && !own || s.Primary.ID != d.Self.ID)
}

// adopt records such a server. Another database waits for the resume, until
// which the operator may still put the old one back.
func (d *decision) adopt() {
	if d.foreign() && d.State.Paused {
		d.say("holds the lock with another database, which `pgha resume` will make the cluster's")
		return
	}
	d.propose(raftfsm.Serve{
		Expect: d.expect(), History: d.Data.History, Position: d.Data.Position,
		Adopt: &raftfsm.Database{SystemID: d.Data.SystemID, Major: d.Data.Major},
		Kind:  "primary", Message: fmt.Sprintf("%s, a primary by hand, takes writes on timeline %d", d.Self.Name, d.Data.Position.Timeline),
	})
}

// CheckResume refuses a resume that would promote a standby past an upgraded primary.
func CheckResume(o Observation, own Report) error {
	name := o.State.Name(o.State.Primary.ID)
	if r, ok := o.ReportOf(o.State.Primary.ID, own); ok && r.Foreign && !r.Serving {
		return fmt.Errorf("%s has another database than the cluster's, and it is not running as the primary: "+
			"start it by hand to make it the cluster's, or put the old data back", name)
	}
	return nil
}
