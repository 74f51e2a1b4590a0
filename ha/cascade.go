package ha

import (
	"time"

	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/raftfsm"
)

const (
	// A standby that gets no stream from its relay for relayPatience goes to the primary for relayRest.
	relayPatience = 5 * time.Second
	relayRest     = time.Minute
)

// cascade is the memory of a standby that is tagged replicatefrom.
type cascade struct {
	// via is the relay that the server has been pointed at, if any.
	via       string
	restUntil lease.Instant
}

// relay is the standby that this member should stream from, if the tag names one
// that streams itself. Members whose tags form a ring stream from the primary.
func (d *decision) relay() (raftfsm.Member, bool) {
	primary, live := d.livePrimary()
	relay, _ := d.State.Named(d.member().Tags.ReplicateFrom)
	r, reachable := d.reachable(relay.ID)
	if !live || !reachable || primary.ID == d.Self.ID || r.State != StateStreaming || r.Stopping || relay.Leaving ||
		r.Position.Timeline != primary.Position.Timeline || d.Now < d.cascade.restUntil {
		return relay, false
	}
	link := relay
	for range d.State.Members {
		if link.ID == "" || link.ID == primary.ID {
			return relay, true
		}
		link, _ = d.State.Named(link.Tags.ReplicateFrom)
	}
	return relay, false
}

// upstream is whom to stream from. Commits cannot wait for a standby that the
// primary does not see, so it moves only once it has been released.
func (d *decision) upstream(primary raftfsm.Member) raftfsm.Member {
	relay, ok := d.relay()
	if !ok || primary.ID == "" || d.cascade.via != relay.ID && !d.released() {
		d.cascade.via = ""
		return primary
	}
	if d.Server.Answers && !d.streamsFrom(relay) && !d.catchingUpOnDelay() && d.waited("relay", relayPatience) {
		d.cascade = cascade{restUntil: d.Now.Add(relayRest)}
		return primary
	}
	d.cascade.via = relay.ID
	d.own.Retiring, d.own.Relayed = true, true
	return relay
}

func (d *decision) streamsFrom(m raftfsm.Member) bool {
	return d.Server.Upstream == facts.Address{Host: m.Host, Port: m.Port} && d.accepted(d.Data.Position)
}

// streamsFromPrimary is false for a standby that still hangs on to an earlier
// one, or to a relay that has lost its own stream.
func (d *decision) streamsFromPrimary() bool {
	primary, _ := d.State.Member(d.State.Primary.ID)
	relay, ok := d.relay()
	return d.streamsFrom(primary) || ok && d.streamsFrom(relay)
}

// catchingUpOnDelay is true of a delayed standby that has WAL left to replay.
// After a start or a change of primary, PostgreSQL streams only when that is done.
func (d *decision) catchingUpOnDelay() bool {
	return d.Self.Tags.ReplayDelay > 0 && d.Server.Answers && !d.Server.Primary && d.Server.Replayed < d.Data.Position.LSN
}
