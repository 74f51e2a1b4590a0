package raftfsm

import (
	"maps"
	"slices"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/wal"
)

const maxRetiredSlots = 64

// Slots is what has become of the permanent slots.
type Slots struct {
	// Made have existed on a primary. One that is missing has lost its client's
	// place, which a new slot of that name would hide.
	Made []string `json:"made,omitempty"`
	// Streamed have had a client that streams. One that reads through SQL names no position, and so skips nothing.
	Streamed []string `json:"streamed,omitempty"`
	// Retired are no longer permanent, so the standbys drop their copies.
	Retired []string `json:"retired,omitempty"`
	// Jumps has the logical slots whose clients have not come back since a failover.
	Jumps map[string]Jump `json:"jumps,omitempty"`
	// Missed are those whose clients came back beyond the jump.
	Missed []string `json:"missed,omitempty"`
}

// Jump is what a failover means to a logical slot's client.
type Jump struct {
	// To is where the writes went on. A client that asks for more skips some.
	To wal.Position `json:"to"`
	// Closed keeps the slot occupied until its client is known to skip nothing.
	Closed bool `json:"closed,omitempty"`
	// Refused is what the client asked for, if that was too much.
	Refused wal.LSN `json:"refused,omitempty"`
}

// Closed names the slots that are, in order.
func (s *Slots) Closed() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.Jumps)), func(name string) bool { return !s.Jumps[name].Closed })
}

// setJump leaves the old map to its readers. The zero Jump removes the entry.
func (s *Slots) setJump(name string, jump Jump) {
	jumps := map[string]Jump{}
	maps.Copy(jumps, s.Jumps)
	if jumps[name] = jump; jump == (Jump{}) {
		delete(jumps, name)
	}
	if s.Jumps = jumps; len(jumps) == 0 {
		s.Jumps = nil
	}
}

// under is s once the settings have changed.
func (s Slots) under(old, next config.Settings) Slots {
	for _, slot := range old.Slots {
		if _, stays := next.Slot(slot.Name); !stays {
			s.Made, s.Retired = without(s.Made, slot.Name), appendBounded(s.Retired, slot.Name, maxRetiredSlots)
			s.Streamed, s.Missed = without(s.Streamed, slot.Name), without(s.Missed, slot.Name)
			s.setJump(slot.Name, Jump{})
		}
	}
	for _, slot := range next.Slots {
		s.Retired = without(s.Retired, slot.Name)
	}
	return s
}

// NoteSlot records that the primary has a permanent slot, and perhaps that a client streams from it.
type NoteSlot struct {
	Name     string `json:"name"`
	Streamed bool   `json:"streamed,omitempty"`
}

func (n NoteSlot) apply(c *change) error {
	noted := c.Slots.Made
	if n.Streamed {
		noted = c.Slots.Streamed
	}
	if _, permanent := c.Settings.Slot(n.Name); !permanent || slices.Contains(noted, n.Name) {
		return ErrConflict
	}
	c.Slots.Made = with(c.Slots.Made, n.Name)
	if n.Streamed {
		c.Slots.Streamed = with(c.Slots.Streamed, n.Name)
	}
	return nil
}

// NoteJump records that a new primary has moved its WAL on, before any client writes to it.
type NoteJump struct {
	// History leads to the timeline that it has reserved, and To is where its writes begin.
	History wal.History `json:"history"`
	To      wal.LSN     `json:"to"`
	// Close names the slots whose clients may be beyond that.
	Close []string `json:"close,omitempty"`
}

func (n NoteJump) apply(c *change) error {
	if c.Primary.Reserved == 0 || c.Primary.Reserved != n.History.Current() || c.Primary.Jumped {
		return ErrConflict
	}
	for _, slot := range c.Settings.Slots {
		if !slot.Logical() || !slices.Contains(c.Slots.Made, slot.Name) {
			continue
		}
		// A client may have been away for several failovers. The first counts, if its writes have survived.
		jump, awaited := c.Slots.Jumps[slot.Name]
		if !awaited || !n.History.Contains(jump.To) {
			jump.To = wal.Position{Timeline: c.Primary.Reserved, LSN: n.To}
		}
		if jump.Refused <= jump.To.LSN {
			jump.Refused = 0
		}
		jump.Closed = jump.Closed || slices.Contains(n.Close, slot.Name)
		c.Slots.setJump(slot.Name, jump)
	}
	c.Primary.Jumped = true
	return nil
}

// RefuseSlot records that a closed slot's client has asked for more than the jump covers.
type RefuseSlot struct {
	Name string `json:"name"`
	// Jumped names the jump.
	Jumped wal.LSN `json:"jumped"`
	Asked  wal.LSN `json:"asked"`
}

func (r RefuseSlot) apply(c *change) error {
	jump := c.Slots.Jumps[r.Name]
	if !jump.Closed || jump.To.LSN != r.Jumped || jump.Refused != 0 || r.Asked <= r.Jumped {
		return ErrConflict
	}
	jump.Refused = r.Asked
	c.Slots.setJump(r.Name, jump)
	c.event("slot", c.Name(c.Primary.ID), "the client of the slot %s is kept out: it asks for the changes after %s, and would miss those since the failover at %s",
		r.Name, r.Asked, r.Jumped)
	return nil
}

// ResumeSlot records that a logical slot's client has come back since a jump.
type ResumeSlot struct {
	Name string `json:"name"`
	// Jumped names the jump, and Asked is where the client goes on, if that is known.
	Jumped wal.LSN `json:"jumped"`
	Asked  wal.LSN `json:"asked"`
}

func (r ResumeSlot) apply(c *change) error {
	if jump, awaited := c.Slots.Jumps[r.Name]; !awaited || jump.To.LSN != r.Jumped {
		return ErrConflict
	}
	c.Slots.setJump(r.Name, Jump{})
	if r.Asked > r.Jumped {
		c.Slots.Missed = with(c.Slots.Missed, r.Name)
		c.event("slot", c.Name(c.Primary.ID), "the client of the slot %s asks for the changes after %s, and so misses those since the failover at %s",
			r.Name, r.Asked, r.Jumped)
	}
	return nil
}
