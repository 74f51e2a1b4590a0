package raftfsm

import (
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

func TestSlotIsRememberedUntilItIsUnlisted(t *testing.T) {
	for steps, want := range []string{"{[] []}", "{[] []}", "{[cdc] []}", "{[] [cdc]}", "{[] []}"} {
		if got := fmt.Sprint(apply(t, after(t, serving), slotLife[:steps]...).Slots); got != want {
			t.Errorf("after %d steps: got %s, want %s", steps, got, want)
		}
	}
}
