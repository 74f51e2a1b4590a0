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
	// Rule is what its first commits will wait for.
	Rule Rule `json:"rule"`
}

func (p Promote) apply(c *change) error {
	if err := p.raiseAsHolder(c); err != nil {
		return err
	}
	if err := c.MayLead(p.From, p.Position); err != nil {
		return fmt.Errorf("%s %w", c.Name(p.From), err)
	}
	if c.LostRecordedWAL(p.From, p.Position) {
		return fmt.Errorf("%s has less WAL than when it was recorded as the primary", c.Name(p.From))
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
	c.Lock.Handover = Handover{Cause: c.Lock.Handover.Cause}
	return c.require(Sync{}, p.Rule)
}

// LostRecordedWAL is true of a member that was recorded as the primary, and lost
// power before its promotion had made all its WAL durable.
func (s *State) LostRecordedWAL(id string, position wal.Position) bool {
	return id == s.Primary.ID && s.Primary.Reserved != 0 && !position.Reaches(s.Primary.Position) && !s.Forced(id)
}

// Serve notes that the recorded primary takes writes, and where its timeline began.
type Serve struct {
	Expect
	History  wal.History  `json:"history"`
	Position wal.Position `json:"position"`
	// Adopt, if set, records an unfenced server that pgha did not promote.
	Adopt *Database `json:"adopt,omitempty"`
	// Kind and Message make the event, if there is one.
	Kind    string `json:"kind"`
	Message string `json:"message"`
	// Takeover is set if the role has come from another member.
	Takeover *Takeover `json:"takeover,omitempty"`
}

// Database identifies the data of an adopted primary.
type Database struct {
	SystemID string `json:"system_id"`
	Major    int    `json:"major"`
}

func (s Serve) adopt(c *change) error {
	timeline := s.History.Current()
	switch {
	case !c.IsUnfenced(s.From):
		return errors.New("only a pause lets a server become the primary by hand")
	case s.Adopt.SystemID == c.Cluster.SystemID:
		c.Timelines = slices.DeleteFunc(slices.Clone(c.Timelines), func(t Timeline) bool { return t.ID == timeline })
		c.Primary.Shared = min(c.Primary.Shared, timeline)
	case c.Primary.ID != s.From:
		return errors.New("only the recorded primary may bring another database")
	default:
		c.Cluster.SystemID, c.Cluster.Major, c.Timelines, c.Primary.Shared = s.Adopt.SystemID, s.Adopt.Major, nil, 0
		c.event("upgrade", c.Name(s.From), "the database is now %s, of PostgreSQL %d; each standby needs a reinit", s.Adopt.SystemID, s.Adopt.Major)
	}
	c.Timelines = append(c.Timelines, Timeline{timeline, c.Lock.Epoch, c.Name(s.From), c.at})
	if c.Sync.Inherited && c.Primary.ID == s.From {
		return nil
	}
	c.Primary.ID = s.From
	return c.require(Sync{}, Rule{})
}

func (s Serve) apply(c *change) error {
	if err := s.raiseAsHolder(c); err != nil {
		return err
	}
	if s.Adopt != nil {
		if err := s.adopt(c); err != nil {
			return err
		}
	}
	if c.Primary.ID != s.From {
		return errors.New("only the recorded primary may serve")
	}
	if s.Adopt == nil && s.History.Current() < c.Primary.Reserved {
		return fmt.Errorf("the primary is not on timeline %d yet", c.Primary.Reserved)
	}
	switch t := c.Transfer; {
	case t.ID == 0:
	case t.Candidate == s.From || t.Candidate == "" && t.Tried && t.From != s.From:
		c.Transfer = Transfer{}
	case t.From == s.From && t.Tried:
		c.endTransfer("the candidate did not take over")
	case t.From == s.From:
	default:
		c.endTransfer(c.Name(s.From) + " became the primary")
	}
	c.count(s.From, s.Takeover)
	c.Primary.History, c.Primary.Position, c.Primary.Reserved, c.Primary.Jumped = s.History, s.Position, 0, false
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
