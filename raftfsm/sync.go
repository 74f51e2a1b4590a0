package raftfsm

import (
	"errors"
	"slices"
	"strings"

	"github.com/pgha/pgha/config"
)

// Sync is the synchronous replication of the recorded primary. It is empty in
// asynchronous mode.
//
// The record, Count and Standbys, says that every acknowledged commit is on at
// least Count of the Standbys. The Rule is what the primary's server is told to
// wait for. A change takes two commands: Require weakens the record until both
// the old and the new rule keep it true, and Confirm strengthens it once the
// standbys have caught up under the new one. In between, PostgreSQL is told.
type Sync struct {
	Standbys []string `json:"standbys"`
	Count    int      `json:"count"`

	Rule Rule `json:"rule"`
	// Required is the revision at which the rule was set.
	Required  uint64 `json:"required"`
	Confirmed bool   `json:"confirmed"`
	// Waits is true once commits are known to wait, and for as long as the rule has not been empty since.
	Waits bool `json:"waits"`
	// Inherited leaves an adopted server the list that it came with, until the first rule.
	Inherited bool `json:"inherited,omitempty"`
}

// Rule makes a commit wait for Count of the Standbys: all of them, unless Quorum.
type Rule struct {
	Standbys []string `json:"standbys"`
	Count    int      `json:"count"`
	Quorum   bool     `json:"quorum"`
}

// Equal reports whether both rules say the same.
func (r Rule) Equal(other Rule) bool {
	return r.Count == other.Count && r.Quorum == other.Quorum && slices.Equal(r.Standbys, other.Standbys)
}

// Synchronous reports whether the cluster is in a synchronous mode.
func (s *State) Synchronous() bool { return s.Settings.SynchronousMode != config.SyncOff }

// Overlap is how many of the recorded standbys it takes to be sure that one of
// them has any given commit.
func (s Sync) Overlap() int { return len(s.Standbys) - s.Count + 1 }

// weakened is s under a new rule, with as much of the record as stays true.
func (s Sync) weakened(rule Rule) Sync {
	next := Sync{Rule: rule, Waits: s.Waits && rule.Count > 0, Confirmed: rule.Count == 0}
	switch {
	case rule.Count == 0 || s.Count == 0:
	case !rule.Quorum && s.Overlap() == 1:
		// Each one has every commit, and goes on getting them if it stays in the rule.
		next.Standbys = slices.DeleteFunc(slices.Clone(s.Standbys), func(id string) bool { return !slices.Contains(rule.Standbys, id) })
		next.Count = len(next.Standbys)
	default:
		next.Standbys = slices.Compact(slices.Sorted(slices.Values(slices.Concat(s.Standbys, rule.Standbys))))
		next.Count = min(s.Count, rule.Count)
	}
	return next
}

func (c *change) require(from Sync, rule Rule) error {
	switch n := len(rule.Standbys); {
	case rule.Count > 0 && !c.Synchronous():
		return ErrConflict
	case rule.Count > n || rule.Count < min(n, 1) || !rule.Quorum && rule.Count != n || slices.Contains(rule.Standbys, c.Primary.ID):
		return errors.New("that is no rule that PostgreSQL could keep")
	}
	c.Sync = from.weakened(rule)
	c.Sync.Required = c.Revision
	return nil
}

// Require sets the rule. Only after it may the primary's server be told.
type Require struct {
	Expect
	Rule Rule `json:"rule"`
	// Reset says that the server has not kept the last rule, so the record is void.
	Reset bool `json:"reset"`
}

func (r Require) apply(c *change) error {
	if err := r.raiseAsPrimary(c); err != nil {
		return err
	}
	from := c.Sync
	if r.Reset {
		from = Sync{}
	}
	if r.Rule.Count == 0 {
		outcome := "carries on alone"
		if c.Settings.SynchronousModeStrict {
			outcome = "holds commits back"
		}
		c.event("sync", c.Name(r.From), "%s has no synchronous standby, and %s", c.Name(r.From), outcome)
	}
	return c.require(from, r.Rule)
}

// Confirm records that enough of the rule's standbys hold every commit made
// before the rule came into force.
type Confirm struct {
	Expect
}

func (m Confirm) apply(c *change) error {
	if err := m.raiseAsPrimary(c); err != nil {
		return err
	}
	s := &c.Sync
	s.Standbys, s.Count, s.Confirmed, s.Waits = s.Rule.Standbys, s.Rule.Count, true, s.Rule.Count > 0
	if names := strings.Join(c.Names(s.Standbys), ", "); s.Rule.Quorum {
		c.event("sync", c.Name(m.From), "commits wait for any %d of %s", s.Count, names)
	} else if s.Count > 0 {
		c.event("sync", c.Name(m.From), "commits wait for %s", names)
	}
	return nil
}
