package raftfsm

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pgha/pgha/postgres/wal"
)

// Promote records the holder as the primary, before its server is promoted,
// and reserves the timeline that it will start. No number is reserved twice,
// so a timeline always means one epoch's WAL, to pgha and to pg_rewind.
type Promote struct {
	Expect
	History  wal.History  `json:"history"`
	Position wal.Position `json:"position"`
	Timeline uint32       `json:"timeline"`
}

func (p Promote) apply(c *change) error {
	if err := p.raiseAsHolder(c); err != nil {
		return err
	}
	if err := c.MayLead(p.From, p.Position); err != nil {
		return fmt.Errorf("%s %w", c.Name(p.From), err)
	}
	if p.Timeline <= max(c.LastTimeline(), p.History.Current()) {
		return fmt.Errorf("timeline %d is used up", p.Timeline)
	}
	c.Timelines = append(slices.Clone(c.Timelines), Timeline{p.Timeline, c.Lock.Epoch, c.Name(p.From), c.at})
	shared := p.History.Current()
	if p.From == c.Primary.ID {
		shared = min(shared, c.Primary.Shared)
	}
	c.Primary = Primary{ID: p.From, History: p.History, Reserved: p.Timeline, Shared: shared, Position: p.Position}
	c.Sync.Standbys = nil
	c.Lock.Handover.Position = wal.Position{}
	return nil
}

// Serve notes that the recorded primary takes writes, and where its timeline began.
type Serve struct {
	Expect
	History  wal.History  `json:"history"`
	Position wal.Position `json:"position"`
	// Kind and Message make the event, if there is one.
	Kind    string `json:"kind"`
	Message string `json:"message"`
}

func (s Serve) apply(c *change) error {
	if err := s.raiseAsHolder(c); err != nil {
		return err
	}
	if c.Primary.ID != s.From {
		return errors.New("only the recorded primary may serve")
	}
	c.Primary.History, c.Primary.Position, c.Primary.Reserved = s.History, s.Position, 0
	c.Lock.Served, c.Lock.PassedOver, c.Lock.Handover = true, nil, Handover{}
	if s.Message != "" {
		c.event(s.Kind, c.Name(s.From), "%s", s.Message)
	}
	return nil
}

// Progress moves the primary's last known position forward.
type Progress struct {
	Epoch    uint64       `json:"epoch"`
	Position wal.Position `json:"position"`
	Shared   bool         `json:"shared"`
}

func (p Progress) apply(c *change) error {
	if p.Epoch != c.Lock.Epoch || p.Position.Timeline != c.Primary.History.Current() || c.Primary.Reserved != 0 {
		return ErrConflict
	}
	c.Primary.Position = wal.Later(c.Primary.Position, p.Position)
	if p.Shared {
		c.Primary.Shared = p.Position.Timeline
	}
	return nil
}
