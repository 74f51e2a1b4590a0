package raftfsm

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/wal"
)

// TakeLock opens the next epoch. It needs no proof that the last one is over:
// the new epoch cannot begin before it is.
type TakeLock struct {
	Expect
	Process  string       `json:"process"`
	Position wal.Position `json:"position"`
}

func (t TakeLock) apply(c *change) error {
	if err := t.raise(c); err != nil {
		return err
	}
	if err := c.MayLead(t.From, t.Position); err != nil {
		return fmt.Errorf("%s %w", c.Name(t.From), err)
	}
	if c.Lock.Holder != "" && !c.Lock.Served {
		c.Lock.PassedOver = with(c.Lock.PassedOver, c.Lock.Holder)
	}
	c.Lock.Holder, c.Lock.Process, c.Lock.Served = t.From, t.Process, false
	c.Lock.Epoch++
	return nil
}

// MayLead applies the rules that the state itself enforces on a candidate with
// the given WAL. The error completes a sentence that starts with its name.
func (s *State) MayLead(id string, position wal.Position) error {
	needed := s.Lock.Handover.Position
	switch {
	case !slices.Contains(s.Lock.Electorate.Data, id):
		return errors.New("has not been admitted by a primary yet")
	case !position.Reaches(needed):
		return fmt.Errorf("lacks the last primary's WAL up to %s", needed.LSN)
	case id != s.Primary.ID && s.Paused:
		return errors.New("is not promoted while the cluster is paused")
	}
	return nil
}

// Release gives an epoch up, and voids the promises made to it. The holder's
// server must be unable to write, and never serves this epoch again.
type Release struct {
	Expect
	Handover Handover `json:"handover"`
	// Failed asks that the holder be passed over while there is anyone else.
	Failed bool `json:"failed"`
}

func (r Release) apply(c *change) error {
	if err := r.raiseAsHolder(c); err != nil {
		return err
	}
	if r.Failed || !c.Lock.Served {
		c.Lock.PassedOver = with(c.Lock.PassedOver, r.From)
	}
	// A holder that never served does not lift its predecessor's condition.
	r.Handover.Position = wal.Later(r.Handover.Position, c.Lock.Handover.Position)
	c.Lock.Holder, c.Lock.Process, c.Lock.Released = "", "", c.Lock.Epoch
	c.Lock.Handover = r.Handover
	c.event("release", c.Name(r.From), "%s gave up the lock: %s", c.Name(r.From), r.Handover.Cause)
	return nil
}

// SetElectorate changes whose acks count. The holder must have a lease under
// both the old and the new one until it has seen the revision rise.
type SetElectorate struct {
	Expect
	Electorate lease.Electorate `json:"electorate"`
}

func (s SetElectorate) apply(c *change) error {
	if err := s.raiseAsHolder(c); err != nil {
		return err
	}
	if len(s.Electorate.Voters) == 0 || !slices.Contains(s.Electorate.Data, s.From) {
		return errors.New("an electorate needs a voter, and its holder")
	}
	c.Lock.Electorate = s.Electorate
	return nil
}
