package raftfsm

import "time"

// Takeovers counts the moves of the primary role over the cluster's life. It is
// in the state so that all members agree on it, and no restart resets it.
type Takeovers struct {
	// Primary is the name of the last member that served.
	Primary     string `json:"primary"`
	Failovers   Tally  `json:"failovers,omitzero"`
	Switchovers Tally  `json:"switchovers,omitzero"`
}

// Tally is one kind of takeover.
type Tally struct {
	Count uint64 `json:"count"`
	// Outage is that of the last one.
	Outage time.Duration `json:"outage"`
}

// Takeover is what a new primary says of how it got the role.
type Takeover struct {
	// Planned tells a switchover from a failover.
	Planned bool `json:"planned"`
	// Outage is how long it knew of no server that took writes, or 0 if it cannot tell.
	Outage time.Duration `json:"outage"`
}

// count adds a takeover, at most one in an epoch.
func (c *change) count(primary string, t *Takeover) {
	c.Takeovers.Primary = c.Name(primary)
	if t == nil || c.Lock.Served {
		return
	}
	tally := &c.Takeovers.Failovers
	if t.Planned {
		tally = &c.Takeovers.Switchovers
	}
	*tally = Tally{tally.Count + 1, t.Outage}
}
