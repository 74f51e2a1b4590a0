package ha

import (
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/raftfsm"
)

// Tenure is an epoch as its holder sees it. The guard keeps a copy, from which
// a restarted agent carries on.
type Tenure struct {
	lease.Terms
	// NextAt is the revision on which Terms.Next is proposed.
	NextAt uint64 `json:"next_at,omitempty"`
	// Unfenced has the guard keep the epoch with no deadline.
	Unfenced bool `json:"unfenced,omitempty"`
	// VIP is true once the epoch may have the virtual IP.
	VIP bool `json:"vip,omitempty"`
}

// resignation is a tenure that has ended, and is not yet cleared away.
type resignation struct {
	epoch uint64
	// mustStop is set until the server has been seen down.
	mustStop bool
	release  raftfsm.Release
}

func (d *decision) holding() bool { return d.tenure.Epoch != 0 }

// leased is true while the guard is armed for this member's epoch.
func (d *decision) leased() bool {
	return d.holding() && d.Lease.Tenure.Epoch == d.tenure.Epoch && d.Now < d.Lease.Until
}

// reviewTenure begins, renews or ends this member's tenure.
func (d *decision) reviewTenure() {
	lock := d.State.Lock
	switch kept := d.Lease.Tenure; {
	case d.holding():
	case kept.Epoch > d.resignation.epoch:
		// Only a live guard vouches for an epoch that this process did not
		// take: a copy of the disk, started elsewhere, has none.
		d.tenure, d.takeover = kept, takeover{leased: true}
	case lock.Holder == d.Self.ID && lock.Process == d.Process && lock.Epoch > d.resignation.epoch:
		d.tenure = Tenure{Terms: lease.Terms{Epoch: lock.Epoch, Released: lock.Released}}
		d.takeover.leased = false
		d.step("lock")
	default:
		return
	}
	if d.leased() && !d.takeover.leased {
		d.takeover.leased = true
		d.step("lease")
	}

	switch {
	case lock.Epoch != d.tenure.Epoch || lock.Holder != d.Self.ID || d.Removed:
		d.resign("another member took the lock")
	case d.takeover.leased && !d.leased() || d.Lease.Ended >= d.tenure.Epoch:
		cause := "its lease ran out"
		if d.Lease.Ended < d.tenure.Epoch && d.Lease.Tenure.Epoch == 0 {
			cause = "its guard died"
		}
		d.resign(cause)
	case d.Lease.Tenure.Unfenced && !d.handsOff() && d.waited("rearm", d.ttl()):
		d.resign("it has no lease after the pause")
	default:
		d.tenure.Unfenced = d.handsOff()
		d.tenure.TTL, d.tenure.Failsafe, d.tenure.Electorate = d.ttl(), d.State.Settings.FailsafeMode, lock.Electorate
		if d.State.Revision > d.tenure.NextAt {
			d.tenure.Next, d.tenure.NextAt = nil, 0 // landed or void: either way the state says which
		}
	}
}

// resign ends the tenure for good. From here on there are no more beats.
func (d *decision) resign(cause string) {
	d.resignation = resignation{epoch: d.tenure.Epoch, mustStop: d.takeover.leased && !d.handsOff()}
	d.resignation.release.Handover.Cause = cause
	d.tenure, d.handover, d.takeover = Tenure{}, handover{}, takeover{}
	d.own.Serving = false
	d.plan.WakeAt = d.Now
	d.say("giving up the lock: %s", cause)
}

// giveUp resigns, and asks to be passed over.
func (d *decision) giveUp(cause string) {
	d.resign(cause)
	d.resignation.release.Failed = true
}

// finishResigning makes the server unable to write, then has the guard forget
// the epoch, and only then releases it, which lets a successor begin at once.
// It reports whether the member is still busy with that.
func (d *decision) finishResigning() bool {
	r := &d.resignation
	if r.epoch == 0 {
		return false
	}
	if r.mustStop || d.Lease.Tenure.Epoch == r.epoch && !d.Lease.Tenure.Unfenced {
		if !d.stop(true) {
			return true
		}
		r.mustStop = false
	}
	if lock := d.State.Lock; d.Lease.Tenure.Epoch != r.epoch && (lock.Epoch != r.epoch || lock.Holder == "") {
		return false
	}
	if d.Lease.Ended < r.epoch {
		d.do(Forget{r.epoch})
		return true
	}
	// The release needs no more of the server, so without a quorum the member
	// moves on and comes back read-only. It also says that the virtual IP is gone.
	if (d.Server.Seen && !d.writable() || !d.Server.Up) && d.VIP.Until == 0 {
		r.release.Expect = d.expect()
		d.propose(r.release)
	}
	return false
}

// keepElectorate brings the electorate in line with the members. The guard is
// first set to the lease under both the old and the new one: whichever of the
// two a successor reads in the lock, it cannot begin before that lease ends.
func (d *decision) keepElectorate() {
	t := &d.tenure
	if t.Next != nil {
		if armed := d.Lease.Tenure; armed.Next != nil && armed.NextAt == t.NextAt && d.vipWithinLease() {
			d.propose(raftfsm.SetElectorate{Expect: d.expect(), Electorate: *t.Next})
		}
		return
	}
	var wanted lease.Electorate
	for _, m := range d.State.Members {
		if m.ID == d.Self.ID || m.Voter && !m.Leaving {
			wanted.Voters = append(wanted.Voters, m.ID)
			if !m.Witness {
				wanted.Data = append(wanted.Data, m.ID)
			}
		}
	}
	if wanted.Equal(t.Electorate) || !d.quorum() || d.Lease.Acks == nil {
		return
	}
	// Changing to an electorate that does not answer would end a healthy lease.
	if d.Lease.Acks.DeadlineUnder(wanted).Sub(d.Now) > lease.Span(d.ttl())/2 {
		t.Next, t.NextAt = &wanted, d.State.Revision
	}
}
