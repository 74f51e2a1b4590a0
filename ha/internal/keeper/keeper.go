// Package keeper joins both sides of the lease to a member's decisions. It does
// no I/O and reads no clock, so the agent and the simulator run the same code.
package keeper

import (
	"cmp"
	"reflect"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/wal"
)

// Keeper belongs to one run of an agent. Its methods must not run at the same time.
type Keeper struct {
	self, process string

	promiser *lease.Promiser
	storing  bool
	heard    ha.Heard

	// holder is nil unless this member beats.
	holder   *lease.Holder
	tenure   ha.Tenure
	position wal.Position
	// vouched is when the beats stop, unless the loop has decided again by then.
	vouched lease.Instant
}

// New resumes from the promise on disk.
func New(self, process string, stored lease.Record, now lease.Instant) *Keeper {
	return &Keeper{self: self, process: process, promiser: lease.NewPromiser(stored, now)}
}

// Due is what a decision has made due at once.
type Due struct {
	// Began marks a new epoch. It is only ever armed on the guard of this moment.
	Began     bool
	Beat, Arm bool
}

// Hold starts, renews or with nil ends the beats.
func (k *Keeper) Hold(tenure *ha.Tenure, o *ha.Observation) (due Due) {
	if tenure == nil {
		k.holder = nil
		return due
	}
	if k.holder == nil || k.holder.Epoch != tenure.Epoch {
		resumed := o.Lease.Tenure.Epoch == tenure.Epoch
		k.holder, k.position = lease.NewHolder(k.self, k.process, tenure.Terms, resumed), wal.Position{}
		due.Began, due.Beat = true, true
	}
	if !reflect.DeepEqual(k.tenure, *tenure) {
		k.tenure, k.holder.Terms = *tenure, tenure.Terms
		due.Arm = true
	}
	if o.Server.Seen && o.Server.Primary && o.Data.Position != k.position {
		// What standbys know of the primary is then never a beat older than it could be.
		k.position = o.Data.Position
		due.Beat = true
	}
	k.vouched = o.Now.Add(ha.ProbeTimeout(o.State.Settings))
	return due
}

// Observe notes the epoch in the lock. The Holder, if any, changes with the Keeper.
func (k *Keeper) Observe(epoch uint64) (ha.Heard, *lease.Holder) {
	k.promiser.See(epoch)
	return k.heard, k.holder
}

// Beat returns a beat to send to every member, if one may be sent, and the time
// to the next, which is 0 if this member holds no epoch.
func (k *Keeper) Beat(now lease.Instant) (*lease.Beat, time.Duration) {
	if k.holder == nil {
		return nil, 0
	}
	if now > k.vouched {
		return nil, k.holder.Interval()
	}
	return new(k.holder.Beat(now, k.position)), k.holder.Interval()
}

// ReceiveBeat returns an ack to send, if any, and a record to store, if any.
// After that write, call Stored, and present the beat again if it succeeded.
func (k *Keeper) ReceiveBeat(beat lease.Beat, lockEpoch uint64, now lease.Instant) (*lease.Ack, *lease.Record) {
	if h := &k.heard; beat.Epoch >= max(h.Epoch, lockEpoch) {
		*h = ha.Heard{Epoch: beat.Epoch, At: now, Until: now.Add(beat.TTL), Position: cmp.Or(beat.Position, h.Position)}
	}
	ack, record := k.promiser.Receive(beat, now)
	if k.storing {
		return ack, nil
	}
	k.storing = record != nil
	return ack, record
}

// Stored ends the write that ReceiveBeat asked for.
func (k *Keeper) Stored(record lease.Record, ok bool) {
	if k.storing = false; ok {
		k.promiser.Stored(record)
	}
}

// ReceiveAck reports whether the ack has moved the deadline.
func (k *Keeper) ReceiveAck(from string, ack lease.Ack) bool {
	if k.holder == nil {
		return false
	}
	before := k.holder.Deadline()
	k.holder.Receive(from, ack)
	return k.holder.Deadline() != before
}

// Deadline is what to arm the guard with, if there is a lease, and the tenure
// that it was worked out under.
func (k *Keeper) Deadline(now lease.Instant) (deadline lease.Instant, tenure ha.Tenure, ok bool) {
	if k.holder != nil {
		deadline = k.holder.Deadline()
	}
	return deadline, k.tenure, deadline > now
}
