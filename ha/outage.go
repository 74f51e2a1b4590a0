package ha

import (
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/raftfsm"
)

// outage times, for the metrics alone, how long no server has taken writes.
type outage struct {
	// seen is the last sign of a live primary, and 0 if this agent has had none.
	seen         lease.Instant
	since, until lease.Instant
}

func (d *decision) timeOutage() {
	o := &d.outage
	primary, live := d.livePrimary()
	_, reports := d.reachable(primary.ID)
	switch {
	case live && primary.ID == d.Self.ID:
		*o = outage{seen: d.Now}
	case live:
		*o = outage{seen: d.Peers[primary.ID].At}
	case o.seen == 0:
	case o.since == 0 && reports:
		o.since = d.Now // it has just said that it stopped
	case o.since == 0:
		o.since = o.seen
	case !d.own.Serving:
		o.until = 0
	case o.until == 0:
		o.until = d.Now
	}
}

// countTakeover returns nil unless this member has the role from another. kind
// is that of the event, which misses a takeover that took two epochs, or two
// runs of the agent.
func (d *decision) countTakeover(kind string) *raftfsm.Takeover {
	last, order := d.State.Takeovers.Primary, d.State.Transfer
	var t raftfsm.Takeover
	switch {
	case kind != "primary":
		t.Planned = kind == "switchover"
	case last == "" || last == d.Self.Name:
		return nil
	default:
		t.Planned = order.Tried && !order.Failover
	}
	if o := d.outage; o.until != 0 {
		t.Outage = o.until.Sub(o.since)
	}
	return &t
}
