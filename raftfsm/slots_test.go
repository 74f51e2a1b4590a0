package raftfsm

import (
	"errors"
	"fmt"
	"testing"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/wal"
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

// forkedAt is the history of timeline 3, which left timeline 2 at a position.
func forkedAt(lsn wal.LSN) wal.History {
	return wal.History{{Timeline: 1}, {Timeline: 2, LSN: 500}, {Timeline: 3, LSN: lsn}}
}

// jumpLife follows the first two steps of slotLife.
var jumpLife = []Command{
	NoteSlot{"cdc", true},
	NoteJump{forkedAt(700).UpTo(2), 700, []string{"cdc"}},
	RefuseSlot{"cdc", 700, 800},
	NoteJump{forkedAt(700), 900, []string{"cdc"}},
	ResumeSlot{"cdc", 700, 701},
	SetSettings{2, config.DefaultSettings(), "a", "slots"},
}

// afterJumps applies commands, each jump in a promotion of its own.
func afterJumps(t *testing.T, commands ...Command) *State {
	t.Helper()
	s := apply(t, after(t, serving), slotLife[:2]...)
	for _, command := range commands {
		if jump, ok := command.(NoteJump); ok {
			s.Primary.Reserved, s.Primary.Jumped = jump.History.Current(), false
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
	first, second, refused := jumpLife[1], jumpLife[3], jumpLife[2]
	kept := Jump{wal.Position{Timeline: 2, LSN: 700}, true, 0}
	keptOut := Jump{kept.To, true, 800}
	for steps, want := range []Jump{{}, {}, kept, keptOut, keptOut, {}, {}} {
		slots := afterJumps(t, jumpLife[:steps]...).Slots
		if slots.Jumps["cdc"] != want || (len(slots.Missed) == 1) != (steps == 5) || (len(slots.Streamed) == 1) != (steps%6 != 0) {
			t.Errorf("after %d steps: got %+v, want %+v", steps, slots, want)
		}
	}
	for name, test := range map[string]struct {
		commands []Command
		want     Jump
	}{
		"a client within the jump":            {[]Command{first, ResumeSlot{"cdc", 700, 700}}, Jump{}},
		"a slot that is no longer permanent":  {[]Command{first, jumpLife[5]}, Jump{}},
		"closed only at the second jump":      {[]Command{NoteJump{forkedAt(700).UpTo(2), 700, nil}, second}, kept},
		"closed only at the first":            {[]Command{first, NoteJump{forkedAt(700), 900, nil}}, kept},
		"a first jump that did not survive":   {[]Command{first, refused, NoteJump{forkedAt(600), 750, nil}}, Jump{wal.Position{Timeline: 3, LSN: 750}, true, 800}},
		"and a second that covers the client": {[]Command{first, refused, NoteJump{forkedAt(600), 900, nil}}, Jump{wal.Position{Timeline: 3, LSN: 900}, true, 0}},
	} {
		if slots := afterJumps(t, test.commands...).Slots; slots.Jumps["cdc"] != test.want || len(slots.Missed) > 0 {
			t.Errorf("%s: got %+v, want %+v", name, slots, test.want)
		}
	}
	for _, late := range []Command{ResumeSlot{"cdc", 600, 650}, RefuseSlot{"cdc", 600, 800}, RefuseSlot{"cdc", 700, 700}, first, second} {
		if _, err := try(t, afterJumps(t, first), late); !errors.Is(err, ErrConflict) {
			t.Errorf("%+v: got %v, want a conflict", late, err)
		}
	}

	before := afterJumps(t, first)
	if apply(t, before, refused); before.Slots.Jumps["cdc"] != kept {
		t.Errorf("a command changed the state before it: %+v", before.Slots)
	}
}
