package raftfsm

import (
	"errors"
	"slices"
	"time"

	"github.com/pgha/pgha/config"
)

// Transfer is an operator's order to move the primary role.
type Transfer struct {
	// ID is the Raft index of the order, or 0 for none.
	ID uint64 `json:"id"`
	// From was the primary then. The order ends when another one serves.
	From string `json:"from"`
	// Candidate may be empty in a scheduled switchover.
	Candidate string    `json:"candidate"`
	At        time.Time `json:"at,omitzero"`
	// Failover keeps the lock for the candidate, with or without a primary to hand over.
	Failover bool `json:"failover"`
	// Force waives every rule on who may lead. It never waives the lease.
	Force bool `json:"force"`
	// Tried is true once From has released the lock for it. It gets one try.
	Tried bool `json:"tried"`
}

// CauseSwitchover is the cause of a release that a Transfer asked for.
const CauseSwitchover = "an operator asked for it"

// Underway reports whether there is an order, and it was not scheduled.
func (t Transfer) Underway() bool { return t.ID != 0 && t.At.IsZero() }

// Kind is "switchover" or "failover".
func (t Transfer) Kind() string {
	if t.Failover {
		return "failover"
	}
	return "switchover"
}

// OrderTransfer stores a Transfer, in place of any other.
type OrderTransfer struct {
	Expect
	Transfer Transfer `json:"transfer"`
}

func (o OrderTransfer) apply(c *change) error {
	if err := o.raise(c); err != nil {
		return err
	}
	if c.Transfer.ID != 0 {
		c.endTransfer("another order replaced it")
	}
	c.Transfer = o.Transfer
	c.Transfer.ID, c.Transfer.From = c.Index, c.Primary.ID
	if at := o.Transfer.At; !at.IsZero() {
		c.event("schedule", c.Name(o.From), "a switchover was scheduled for %s", at.Format(time.RFC3339))
	} else if o.Transfer.Force {
		c.event("force", c.Name(o.Transfer.Candidate), "a failover to %s was forced, from %s", c.Name(o.Transfer.Candidate), c.Name(o.From))
	}
	return nil
}

// EndTransfer calls a Transfer off.
type EndTransfer struct {
	ID    uint64 `json:"id"`
	Cause string `json:"cause"`
}

func (e EndTransfer) apply(c *change) error {
	if e.ID != 0 && e.ID == c.Transfer.ID {
		c.Revision++
		c.endTransfer(e.Cause)
	}
	return nil
}

func (c *change) endTransfer(cause string) {
	c.event("cancel", c.Name(c.Transfer.From), "the %s was called off: %s", c.Transfer.Kind(), cause)
	c.CalledOff, c.Transfer = EndTransfer{c.Transfer.ID, cause}, Transfer{}
}

// Restart is a scheduled `pgha restart`, which its owner runs.
type Restart struct {
	Owner   string    `json:"owner"`
	At      time.Time `json:"at"`
	Names   []string  `json:"names"`
	Pending bool      `json:"pending"`
	Rolling bool      `json:"rolling"`
}

// SetRestarts drops the scheduled restarts of some owners, and adds others.
type SetRestarts struct {
	Expect
	Drop    []string  `json:"drop"`
	Add     []Restart `json:"add"`
	Message string    `json:"message"`
}

func (s SetRestarts) apply(c *change) error {
	if err := s.raise(c); err != nil {
		return err
	}
	c.dropRestarts(s.Drop...)
	for _, r := range s.Add {
		c.dropRestarts(r.Owner)
		c.Restarts = append(c.Restarts, r)
	}
	c.event("schedule", c.Name(s.From), "%s", s.Message)
	return nil
}

func (c *change) dropRestarts(owners ...string) {
	c.Restarts = slices.DeleteFunc(slices.Clone(c.Restarts), func(r Restart) bool { return slices.Contains(owners, r.Owner) })
}

// SetSettings replaces the settings, if they are still of the given version.
type SetSettings struct {
	Version  uint64          `json:"version"`
	Settings config.Settings `json:"settings"`
	From     string          `json:"from"`
	// Keys names what changes. Values stay out of the events: they may hold passwords.
	Keys string `json:"keys"`
}

func (s SetSettings) apply(c *change) error {
	if s.Version != c.SettingsVersion {
		return ErrConflict
	}
	if s.Settings.TTL <= 0 {
		return errors.New("the settings are incomplete")
	}
	was := c.Synchronous()
	c.Settings, c.Slots = s.Settings, c.Slots.under(c.Settings, s.Settings)
	c.SettingsVersion++
	if c.Synchronous() != was {
		// Switched on, no standby is known to have anything yet. Switched off,
		// the record goes before the server stops waiting.
		c.Revision++
		c.Sync = Sync{Required: c.Revision, Confirmed: true}
	}
	c.event("config", c.Name(s.From), "%s changed, from %s", s.Keys, c.Name(s.From))
	return nil
}
