package raftfsm

import (
	"fmt"
	"slices"
	"testing"
)

func TestRefoundKeepsTheRecordAndDropsTheRest(t *testing.T) {
	old := operated(t, 5)
	before := dump(t, old)
	s := old.Refound(Refounding{Cluster: Cluster{ID: "second"}, Survivor: node("b"), History: first, Epoch: 9, Timeline: 7}, noon)

	equal(t, "the old state", dump(t, old), before)
	equal(t, "settings", []any{s.Settings, s.SettingsVersion}, []any{old.Settings, old.SettingsVersion})
	equal(t, "events", s.Events[:len(s.Events)-1], old.Events)
	equal(t, "timelines", []any{s.Timelines[:1], s.LastTimeline()}, []any{old.Timelines, uint32(7)})
	equal(t, "what is dropped", []any{s.Paused, len(s.Unfenced), len(s.Sync.Standbys), len(s.Members)}, []any{false, 0, 0, 1})
	equal(t, "strays", s.Strays(), []Node{node("a"), node("c")})

	returned := node("a")
	returned.ID = "a2"
	s = apply(t, s, AddMember{returned})
	equal(t, "strays once a has joined", s.Strays(), []Node{node("c")})

	s = s.Refound(Refounding{Cluster: Cluster{ID: "third"}, Survivor: node("b")}, noon)
	equal(t, "succession", s.Succession, Succession{[]string{"id", "second"}, []Node{node("c"), returned}})
	for i := range 2 * maxDropped {
		s = apply(t, s, AddMember{node(fmt.Sprint(i))}).Refound(Refounding{Cluster: Cluster{ID: fmt.Sprint(i)}, Survivor: node("b")}, noon)
	}
	equal(t, "bounds", []any{len(s.Succession.Replaced), len(s.Succession.Dropped), slices.Contains(s.Succession.Replaced, s.Cluster.ID)},
		[]any{maxReplaced, maxDropped, false})
}
