package postgres

import (
	"os"
	"testing"

	"github.com/pgha/pgha/config"
)

func TestOnlyLogicalSlotsGoBeforeARewind(t *testing.T) {
	s := newServer(t)
	for _, name := range []string{"cdc", "cdc.tmp/torn", "offsite"} {
		must(t, os.MkdirAll(s.path(slotDir+"/"+name), 0o700))
	}
	for range 2 {
		must(t, s.DropLogicalSlots([]config.Slot{{Name: "cdc", Database: "shop", Plugin: "pgoutput"}, {Name: "offsite"}}))
	}
	equal(t, "slots", s.slotFiles(), []string{"cdc.tmp", "offsite"})
}

func TestCopyThatArrivesAfterAPromotionIsNotPlaced(t *testing.T) {
	s := newServer(t)
	must(t, os.Mkdir(s.path(slotDir), 0o700))
	must(t, s.MakeStandby())
	must(t, s.placeSlot("early", nil))
	must(t, os.Remove(s.path(standbySignal)))
	equal(t, "refused", s.placeSlot("late", nil) != nil, true)
	equal(t, "slots", s.slotFiles(), []string{"early"})
}
