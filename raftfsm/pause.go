package raftfsm

import (
	"errors"
	"slices"
)

// SetPause pauses or resumes the cluster.
type SetPause struct {
	Expect
	Paused bool `json:"paused"`
}

func (p SetPause) apply(c *change) error {
	if err := p.raise(c); err != nil || c.Paused == p.Paused {
		return err
	}
	if c.Paused = p.Paused; p.Paused {
		c.event("pause", c.Name(p.From), "the cluster was paused, from %s", c.Name(p.From))
	} else {
		c.event("resume", c.Name(p.From), "the cluster was resumed, from %s", c.Name(p.From))
	}
	return nil
}

// Unfence is a member's notice that its server may write without a lease. It
// comes before the member stops enforcing one.
type Unfence struct {
	Expect
}

func (u Unfence) apply(c *change) error {
	if err := u.raise(c); err != nil {
		return err
	}
	if !c.Paused {
		return errors.New("the cluster is not paused")
	}
	// Its removal does not raise the revision, and nobody would take it off the list again.
	if _, ok := c.Member(u.From); !ok {
		return errors.New("no such member")
	}
	c.Unfenced = with(c.Unfenced, u.From)
	return nil
}

// Refence is a member's notice that its server is guarded again, or cannot write.
type Refence struct {
	Expect
}

func (r Refence) apply(c *change) error {
	if err := r.raise(c); err != nil {
		return err
	}
	c.Unfenced = without(c.Unfenced, r.From)
	return nil
}

// IsUnfenced reports whether a member's server may be writing without a lease.
func (s *State) IsUnfenced(id string) bool { return slices.Contains(s.Unfenced, id) }
