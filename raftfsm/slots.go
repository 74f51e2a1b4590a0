package raftfsm

import (
	"slices"

	"github.com/pgha/pgha/config"
)

const maxRetiredSlots = 64

// Slots is what has become of the permanent slots.
type Slots struct {
	// Made have existed on a primary. One that is missing has lost its client's
	// place, which a new slot of that name would hide.
	Made []string `json:"made,omitempty"`
	// Retired are no longer permanent, so the standbys drop their copies.
	Retired []string `json:"retired,omitempty"`
}

// under is s once the settings have changed.
func (s Slots) under(old, next config.Settings) Slots {
	for _, slot := range old.Slots {
		if _, stays := next.Slot(slot.Name); !stays {
			s.Made, s.Retired = without(s.Made, slot.Name), appendBounded(s.Retired, slot.Name, maxRetiredSlots)
		}
	}
	for _, slot := range next.Slots {
		s.Retired = without(s.Retired, slot.Name)
	}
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
