package raftfsm

import (
	"cmp"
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
	// Jumped has the logical slots whose clients have not come back since a failover,
	// each with where the writes went on. A client that asks for more skips some.
	Jumped map[string]wal.LSN `json:"jumped,omitempty"`
	// Missed are those whose clients did.
	Missed []string `json:"missed,omitempty"`
	// Closed are those of Jumped that stay occupied until their clients are known to skip nothing.
	Closed []string `json:"closed,omitempty"`
}

// under is s once the settings have changed.
func (s Slots) under(old, next config.Settings) Slots {
	for _, slot := range old.Slots {
		if _, stays := next.Slot(slot.Name); !stays {
			s.Made, s.Retired = without(s.Made, slot.Name), appendBounded(s.Retired, slot.Name, maxRetiredSlots)
			s.Jumped, s.Missed = maps.Clone(s.Jumped), without(s.Missed, slot.Name)
			s.Streamed, s.Closed = without(s.Streamed, slot.Name), without(s.Closed, slot.Name)
			delete(s.Jumped, slot.Name)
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
	// Timeline is the one that it has reserved, and To where its writes begin.
	Timeline uint32  `json:"timeline"`
	To       wal.LSN `json:"to"`
	// Close names the slots whose clients may be beyond that.
	Close []string `json:"close,omitempty"`
}

func (n NoteJump) apply(c *change) error {
	if c.Primary.Reserved == 0 || c.Primary.Reserved != n.Timeline || c.Primary.Jumped {
		return ErrConflict
	}
	jumped := map[string]wal.LSN{}
	for _, slot := range c.Settings.Slots {
		if !slot.Logical() || !slices.Contains(c.Slots.Made, slot.Name) {
			continue
		}
		// The lowest position counts: a client may have been away for several failovers.
		jumped[slot.Name] = min(n.To, cmp.Or(c.Slots.Jumped[slot.Name], n.To))
		if slices.Contains(n.Close, slot.Name) && !slices.Contains(c.Slots.Closed, slot.Name) {
			// While the slot was open, its client may have read on unseen. It must not be sent back before that.
			c.Slots.Closed, jumped[slot.Name] = with(c.Slots.Closed, slot.Name), n.To
		}
	}
	c.Slots.Jumped, c.Primary.Jumped = jumped, true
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
	if jumped, awaited := c.Slots.Jumped[r.Name]; !awaited || jumped != r.Jumped {
		return ErrConflict
	}
	c.Slots.Jumped, c.Slots.Closed = maps.Clone(c.Slots.Jumped), without(c.Slots.Closed, r.Name)
	delete(c.Slots.Jumped, r.Name)
	if r.Asked > r.Jumped {
		c.Slots.Missed = with(c.Slots.Missed, r.Name)
		c.event("slot", c.Name(c.Primary.ID), "the client of the slot %s asks for the changes after %s, and so misses those since the failover at %s",
			r.Name, r.Asked, r.Jumped)
	}
	return nil
}
