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
	// Writable says that the member's server is a primary already, as it may be in pause.
	Writable bool `json:"writable"`
}

func (t TakeLock) apply(c *change) error {
	if err := t.raise(c); err != nil {
		return err
	}
	err := c.MayLead(t.From, t.Position)
	if t.Writable {
		err = c.MayClaim(t.From)
	}
	if err != nil {
		return fmt.Errorf("%s %w", c.Name(t.From), err)
	}
	if t.From == c.Primary.ID || t.Writable {
		// Its server may write at once, so having the WAL up to the release proves nothing any more.
		c.Lock.Handover = Handover{Cause: c.Lock.Handover.Cause}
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
	handover, unfenced := s.Lock.Handover, without(s.Unfenced, id)
	ordered := s.Transfer.Failover && s.Transfer.Candidate == id || handover.Planned && handover.Candidate == id
	switch {
	case !slices.Contains(s.Lock.Electorate.Data, id):
		return errNotAdmitted
	case s.Forced(id):
		return nil
	case s.Transfer.Failover && s.Transfer.Candidate != id:
		return errNotNamed
	case !position.Reaches(handover.Position):
		return fmt.Errorf("lacks the last primary's WAL up to %s", handover.Position.LSN)
	case !s.Paused && len(unfenced) > 0 && (id != s.Primary.ID || handover.InPause):
		return fmt.Errorf("is not promoted past %s, which is unfenced since the pause and may be writing", s.Name(unfenced[0]))
	case id == s.Primary.ID:
		return nil
	case s.Paused && !ordered:
		return errors.New("is not promoted while the cluster is paused")
	case s.Synchronous() && !slices.Contains(s.Sync.Standbys, id) && (!ordered || !handover.Position.Known()):
		return errors.New("is not a synchronous standby, and may lack commits")
	}
	return nil
}

var (
	errNotAdmitted = errors.New("has not been admitted by a primary yet")
	errNotNamed    = errors.New("is not the candidate that the operator named")
)

// Forced reports whether an operator has waived the rules for a member.
func (s *State) Forced(id string) bool { return s.Transfer.Force && s.Transfer.Candidate == id }

// MayClaim is MayLead for a member whose server is a primary already.
func (s *State) MayClaim(id string) error {
	switch {
	case !slices.Contains(s.Lock.Electorate.Data, id):
		return errNotAdmitted
	case !s.Paused || !s.IsUnfenced(id):
		return errors.New("may not write without a lease")
	case s.Transfer.Underway() && s.Transfer.Candidate != id:
		return errNotNamed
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
	c.Lock.Handover.InPause = c.Paused
	if t := &c.Transfer; t.Underway() || t.ID != 0 && r.Handover.Cause == CauseSwitchover {
		t.Tried = true
	}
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
	if slices.ContainsFunc(s.Electorate.Voters, c.Removed) {
		return nil // the revision has risen all the same, which tells the holder that this is settled
	}
	c.Lock.Electorate = s.Electorate
	return nil
}
