package ha

import (
	"fmt"
	"slices"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
)

// How far a logical slot's client can get ahead of the next primary. Where
// PostgreSQL can, it holds the client back for the synchronous standbys. Elsewhere
// the jump has to cover it: a primary that is no longer heard soon stops sending, and
// its successor allows for what it wrote until then.

const (
	// unheardBeats is how many beats' time a primary sends on without an ack, and
	// unheardWAL how much it sends for any time, which every jump covers.
	unheardBeats = 2
	unheardWAL   = 8 << 20
	// marginBeats adds to unheardBeats the age of the last position heard, and the time to act.
	marginBeats = 5
	// leastMargin is for a load that began too late to be heard of.
	leastMargin = 64 << 20
)

// awaitedSlots names the slots of the standbys that commits wait for.
func (d *decision) awaitedSlots() (names []string) {
	s := d.State
	if !s.Synchronous() || !s.Settings.HasLogicalSlots() || s.Primary.ID != d.Self.ID {
		return nil
	}
	for _, m := range s.Members {
		if slices.Contains(s.Sync.Rule.Standbys, m.ID) {
			names = append(names, slotName(m.Node))
		}
	}
	return names
}

// renewal is the position that was in the beats when they last renewed the lease.
type renewal struct {
	until          lease.Instant
	position, next wal.LSN
}

// reinInSlotClients ends their connections while the primary writes much that no successor has heard of.
func (d *decision) reinInSlotClients() {
	t, position := &d.renewal, d.Data.Position.LSN
	if t.until != d.Lease.Until {
		t.until, t.position = d.Lease.Until, t.next
	}
	t.next = position
	if !d.State.Settings.HasLogicalSlots() || d.heldBack() || d.State.Paused || d.Lease.Tenure.Unfenced {
		return
	}
	// A lease also looks old just after ttl was raised, but is then renewed within a beat.
	beat := lease.Interval(d.ttl())
	stale := d.waited(fmt.Sprint("renewal ", t.until), beat)
	if !stale || !d.passed(t.until.Add(unheardBeats*beat-lease.Span(d.ttl()))) {
		return
	}
	d.plan.Eager = true
	if t.position == 0 || position < t.position+unheardWAL {
		return
	}
	d.say("gets no acks, and turns clients away so that none reads on from a logical slot")
	d.plan.Setup.MembersOnly = true // they come straight back, and pg_hba.conf cannot tell them from others
	var busy []string
	for _, wanted := range d.State.Settings.Slots {
		if slot, _ := d.sound(wanted); wanted.Logical() && slot.Active && !slot.Occupied {
			busy = append(busy, slot.Name)
		}
	}
	if len(busy) > 0 {
		d.do(Disconnect{Slots: busy})
	}
}

// pace is the most WAL that the primary has been heard to write in a beat's time,
// in the period that began at since and in the one before. It stands still when the beats do.
type pace struct {
	last           Heard
	since          lease.Instant
	recent, before wal.LSN
}

// heldBack is true if PostgreSQL keeps the clients behind the synchronous standbys.
func (d *decision) heldBack() bool {
	return d.State.Synchronous() && d.State.Cluster.Major >= facts.HoldingMajor && !slices.ContainsFunc(d.State.Settings.Slots, func(wanted config.Slot) bool {
		slot, _ := d.sound(wanted)
		return slot.Unheld
	})
}

// noneAhead is true if no client can have got more than this member, which is taking over.
func (d *decision) noneAhead() bool { return d.takeover.synchronous && d.heldBack() }

// margin is what the last primary may have sent beyond the last position heard.
func (d *decision) margin() wal.LSN {
	if d.noneAhead() {
		return 0
	}
	return max(leastMargin, marginBeats*max(d.pace.recent, d.pace.before))
}

func (d *decision) notePace() {
	p, heard, lock := &d.pace, d.Heard, d.State.Lock
	if !lock.Served || heard.Epoch != lock.Epoch || heard.At == p.last.At {
		return
	}
	if heard.Epoch != p.last.Epoch || heard.Position.Timeline != p.last.Position.Timeline {
		*p = pace{last: heard}
	}
	if heard.At.Sub(p.since) > d.ttl()/2 {
		p.since, p.before, p.recent = heard.At, p.recent, 0
	}
	beats := max(1, heard.At.Sub(p.last.At)/max(lease.Interval(d.ttl()), time.Millisecond))
	p.recent = max(p.recent, wal.LSN(p.last.Position.LSN.Behind(heard.Position.LSN)/int64(beats)))
	p.last = heard
}
