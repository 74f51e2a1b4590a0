package ha

import "testing"

func TestSlotThatHoldsRowsOnAStandbyIsMadeAnew(t *testing.T) {
	s := newScene(t, "n2")
	s.Server.Slots[1].HoldsRows = true
	s.decide()
	s.expect("follows n1", "slots drop [pgha_n3_n3] create [pgha_n3_n3] advance map[]")
}
