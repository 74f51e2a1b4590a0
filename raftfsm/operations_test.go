package raftfsm

import (
	"math/bits"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/config"
)

func inMode(mode config.SyncMode) config.Settings {
	settings := config.DefaultSettings()
	settings.SynchronousMode = mode
	return settings
}

// operations follows life at step serving, with the commands of running a cluster.
var operations = []Command{
	SetSettings{1, inMode(config.SyncOn), "a", "synchronous_mode"},
	Require{Expect{5, "a"}, Rule{[]string{"b"}, 1, false}, false},
	Confirm{Expect{6, "a"}},
	SetPause{Expect{7, "b"}, true},
	Unfence{Expect{8, "a"}},
	SetPause{Expect{9, "b"}, false},
	Refence{Expect{10, "a"}},
	SetRestarts{Expect{11, "a"}, nil, []Restart{{Owner: "b", At: noon}}, "scheduled"},
	OrderTransfer{Expect{12, "b"}, Transfer{Candidate: "b", At: noon.Add(time.Hour)}},
	EndTransfer{17, "cancelled"},
}

func operated(t *testing.T, steps int) *State {
	t.Helper()
	return apply(t, after(t, serving), operations[:steps]...)
}

func TestWhoMayLead(t *testing.T) {
	for _, test := range []struct {
		steps   int
		refusal string
	}{
		{1, "not a synchronous standby"},
		{2, "not a synchronous standby"},
		{3, ""},
		{5, "paused"},
		{6, "node-a, which is unfenced"},
		{7, ""},
	} {
		s := operated(t, test.steps)
		_, err := try(t, s, TakeLock{Expect: Expect{s.Revision, "b"}})
		if (err == nil) != (test.refusal == "") || err != nil && !strings.Contains(err.Error(), test.refusal) {
			t.Errorf("after %T: got %v, want %q", operations[test.steps-1], err, test.refusal)
		}
		s = apply(t, s, OrderTransfer{Expect{s.Revision, "b"}, Transfer{Candidate: "b", Failover: true, Force: true}})
		apply(t, s, TakeLock{Expect: Expect{s.Revision, "b"}})
	}
	s := operated(t, len(operations))
	equal(t, "the cancelled order", []any{s.Transfer, s.CalledOff}, []any{Transfer{}, EndTransfer{17, "cancelled"}})
}

func TestALateConfirmDoesNotOutliveItsRule(t *testing.T) {
	s := apply(t, operated(t, 2), Require{Expect: Expect{6, "a"}})
	if _, err := try(t, s, operations[2]); err == nil {
		t.Error("a standby was recorded after the primary had been told to carry on alone")
	}
}

func TestAReturningPrimaryVoidsItsHandover(t *testing.T) {
	s := apply(t, operated(t, 1), Release{Expect: Expect{5, "a"}, Handover: Handover{Candidate: "b", Position: at(1, 500), Planned: true}})
	equal(t, "b, with all the WAL", s.MayLead("b", at(1, 500)), nil)
	s = apply(t, s, TakeLock{Expect: Expect{6, "a"}, Position: at(1, 500)})
	if s.MayLead("b", at(1, 500)) == nil {
		t.Error("b may lead, although a may have written since")
	}
}

// For every record and rule over four standbys: a commit that satisfied the old
// record, or that the new rule lets through, satisfies the weakened record.
func TestWeakenedRecordHoldsUnderBothRules(t *testing.T) {
	const all = 1 << 4
	set := func(mask uint) (ids []string) {
		for i := range 4 {
			if mask&(1<<i) != 0 {
				ids = append(ids, string(rune('a'+i)))
			}
		}
		return ids
	}
	satisfies := func(holders uint, ids []string, count int) bool {
		return len(slices.DeleteFunc(set(holders), func(id string) bool { return !slices.Contains(ids, id) })) >= count
	}
	var rules []Rule
	for mask := range uint(all) {
		rules = append(rules, Rule{set(mask), bits.OnesCount(mask), false})
		for count := 1; count <= bits.OnesCount(mask); count++ {
			rules = append(rules, Rule{set(mask), count, true})
		}
	}
	for _, old := range rules {
		for _, rule := range rules {
			next := Sync{Standbys: old.Standbys, Count: old.Count}.weakened(rule)
			if next.Count == 0 && len(next.Standbys) > 0 {
				t.Fatalf("from %v to %v, %v are recorded with no commit", old, rule, next.Standbys)
			}
			for holders := range uint(all) {
				acked := satisfies(holders, old.Standbys, old.Count) || satisfies(holders, rule.Standbys, rule.Count)
				if acked && !satisfies(holders, next.Standbys, next.Count) {
					t.Fatalf("from %v to %v, the record %+v misses a commit on %v", old, rule, next, set(holders))
				}
			}
		}
	}
}

func TestASwitchoverGetsOneTry(t *testing.T) {
	s := apply(t, after(t, serving),
		OrderTransfer{Expect{4, "a"}, Transfer{Candidate: "b"}},
		Release{Expect: Expect{5, "a"}, Handover: Handover{Candidate: "b", Planned: true, Cause: CauseSwitchover}},
		TakeLock{Expect: Expect{6, "a"}},
		Serve{Expect: Expect{7, "a"}, History: first})
	equal(t, "the order", []any{s.Transfer, s.CalledOff.Cause}, []any{Transfer{}, "the candidate did not take over"})
}

func TestAFormerMemberIsNotListedAsUnfenced(t *testing.T) {
	paused := operated(t, 4)
	if _, err := try(t, paused, Unfence{Expect{paused.Revision, "gone"}}); err == nil {
		t.Error("it would hold up every promotion after the pause")
	}
}
