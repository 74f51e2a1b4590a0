package raftfsm

import (
	"errors"
	"fmt"
	"testing"

	"github.com/pgha/pgha/config"
)

func withSlot() config.Settings {
	s := config.DefaultSettings()
	s.Slots, s.IgnoreSlots = []config.Slot{{Name: "cdc", Type: "logical", Database: "shop", Plugin: "pgoutput"}}, []config.Slot{{Name: "other"}}
	return s
}

var slotLife = []Command{
	SetSettings{1, withSlot(), "a", "slots"},
	NoteSlot{"cdc", false},
	SetSettings{2, config.DefaultSettings(), "a", "slots"},
	SetSettings{3, withSlot(), "a", "slots"},
}

// jumpLife follows the first two steps of slotLife.
var jumpLife = []Command{
	NoteSlot{"cdc", true},
	NoteJump{2, 700, []string{"cdc"}},
	NoteJump{3, 900, []string{"cdc"}},
	ResumeSlot{"cdc", 700, 701},
	SetSettings{2, config.DefaultSettings(), "a", "slots"},
}

// afterJumps applies commands, each jump in a promotion of its own.
func afterJumps(t *testing.T, commands ...Command) *State {
	t.Helper()
	s := apply(t, after(t, serving), slotLife[:2]...)
	for _, command := range commands {
		if jump, ok := command.(NoteJump); ok {
			s.Primary.Reserved, s.Primary.Jumped = jump.Timeline, false
		}
		s = apply(t, s, command)
	}
	return s
}

func TestSlotIsRememberedUntilItIsUnlisted(t *testing.T) {
	for steps, want := range []string{"[] []", "[] []", "[cdc] []", "[] [cdc]", "[] []"} {
		slots := apply(t, after(t, serving), slotLife[:steps]...).Slots
		if got := fmt.Sprint(slots.Made, slots.Retired); got != want {
			t.Errorf("after %d steps: got %s, want %s", steps, got, want)
		}
	}
}

func TestClientIsJudgedByTheFirstJumpThatItWasAwayFor(t *testing.T) {
	for steps, want := range []string{
		"[] map[] [] []", "[cdc] map[] [] []", "[cdc] map[cdc:0/2BC] [cdc] []", "[cdc] map[cdc:0/2BC] [cdc] []", "[cdc] map[] [] [cdc]", "[] map[] [] []",
	} {
		slots := afterJumps(t, jumpLife[:steps]...).Slots
		if got := fmt.Sprint(slots.Streamed, slots.Jumped, slots.Closed, slots.Missed); got != want {
			t.Errorf("after %d steps: got %s, want %s", steps, got, want)
		}
	}
	if slots := afterJumps(t, jumpLife[1], ResumeSlot{"cdc", 700, 700}).Slots; len(slots.Jumped)+len(slots.Closed)+len(slots.Missed) > 0 {
		t.Errorf("a client within the jump left %v", slots)
	}
	if slots := afterJumps(t, jumpLife[1], jumpLife[4]).Slots; len(slots.Closed) > 0 {
		t.Errorf("a slot that is no longer permanent stays closed: %v", slots)
	}
	if slots := afterJumps(t, NoteJump{2, 700, nil}, jumpLife[2]).Slots; slots.Jumped["cdc"] != 900 {
		t.Errorf("a client that was free to read on would be sent back to %v", slots.Jumped)
	}
	for _, late := range []Command{ResumeSlot{"cdc", 600, 650}, jumpLife[1], jumpLife[2]} {
		if _, err := try(t, afterJumps(t, jumpLife[1]), late); !errors.Is(err, ErrConflict) {
			t.Errorf("%+v, of another jump: got %v, want a conflict", late, err)
		}
	}
}
