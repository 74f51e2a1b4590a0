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
	NoteSlot{"cdc"},
	SetSettings{2, config.DefaultSettings(), "a", "slots"},
	SetSettings{3, withSlot(), "a", "slots"},
}

// jumpLife follows the first two steps of slotLife.
var jumpLife = []Command{
	Serve{Expect: Expect{4, "a"}, History: first, Jumped: 700},
	Serve{Expect: Expect{5, "a"}, History: first, Jumped: 900},
	ResumeSlot{"cdc", 700, 701},
	SetSettings{2, config.DefaultSettings(), "a", "slots"},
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
	made := apply(t, after(t, serving), slotLife[:2]...)
	for steps, want := range []string{"map[] []", "map[cdc:0/2BC] []", "map[cdc:0/2BC] []", "map[] [cdc]", "map[] []"} {
		slots := apply(t, made, jumpLife[:steps]...).Slots
		if got := fmt.Sprint(slots.Jumped, slots.Missed); got != want {
			t.Errorf("after %d steps: got %s, want %s", steps, got, want)
		}
	}
	away := apply(t, made, jumpLife[0])
	if slots := apply(t, away, ResumeSlot{"cdc", 700, 700}).Slots; len(slots.Jumped)+len(slots.Missed) > 0 {
		t.Errorf("a client within the jump left %v", slots)
	}
	if _, err := try(t, away, ResumeSlot{"cdc", 600, 650}); !errors.Is(err, ErrConflict) {
		t.Errorf("word of an earlier jump: got %v, want a conflict", err)
	}
}
