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
	// Retired are no longer permanent, so the standbys drop their copies.
	Retired []string `json:"retired,omitempty"`
	// Jumped has the logical slots whose clients have not come back since a failover,
	// each with where the writes went on. A client that asks for more skips some.
	Jumped map[string]wal.LSN `json:"jumped,omitempty"`
	// Missed are those whose clients did.
	Missed []string `json:"missed,omitempty"`
}

// under is s once the settings have changed.
func (s Slots) under(old, next config.Settings) Slots {
	for _, slot := range old.Slots {
		if _, stays := next.Slot(slot.Name); !stays {
			s.Made, s.Retired = without(s.Made, slot.Name), appendBounded(s.Retired, slot.Name, maxRetiredSlots)
			s.Jumped, s.Missed = maps.Clone(s.Jumped), without(s.Missed, slot.Name)
			delete(s.Jumped, slot.Name)
		}
	}
	for _, slot := range next.Slots {
		s.Retired = without(s.Retired, slot.Name)
	}
	return s
}

// afterJump keeps the lowest position: a client may have been away for several failovers.
func (s Slots) afterJump(settings config.Settings, to wal.LSN) Slots {
	jumped := map[string]wal.LSN{}
	for _, slot := range settings.Slots {
		if slot.Logical() && slices.Contains(s.Made, slot.Name) {
			jumped[slot.Name] = min(to, cmp.Or(s.Jumped[slot.Name], to))
		}
	}
	s.Jumped = jumped
	return s
}

// NoteSlot records that the primary has a permanent slot.
type NoteSlot struct {
	Name string `json:"name"`
}

func (n NoteSlot) apply(c *change) error {
	if _, permanent := c.Settings.Slot(n.Name); !permanent || slices.Contains(c.Slots.Made, n.Name) {
		return ErrConflict
	}
	c.Slots.Made = with(c.Slots.Made, n.Name)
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
	c.Slots.Jumped = maps.Clone(c.Slots.Jumped)
	delete(c.Slots.Jumped, r.Name)
	if r.Asked > r.Jumped {
		c.Slots.Missed = with(c.Slots.Missed, r.Name)
		c.event("slot", c.Name(c.Primary.ID), "the client of the slot %s asks for the changes after %s, and so misses those since the failover at %s",
			r.Name, r.Asked, r.Jumped)
	}
	return nil
}
