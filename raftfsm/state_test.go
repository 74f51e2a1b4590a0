package raftfsm

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/wal"
)

var (
	noon   = time.Date(2030, 1, 2, 12, 0, 0, 0, time.UTC)
	first  = wal.History{{Timeline: 1}}
	second = wal.History{{Timeline: 1}, {Timeline: 2, LSN: 500}}
)

func at(timeline uint32, lsn wal.LSN) wal.Position { return wal.Position{Timeline: timeline, LSN: lsn} }

func node(id string) Node { return Node{ID: id, Name: "node-" + id, Address: id + ".example:7432"} }

func electorate(ids ...string) lease.Electorate { return lease.Electorate{Voters: ids, Data: ids} }

// life uses every command. It starts with a as the serving primary of a, b and
// c at step serving, hands over to b, and removes a.
var life = []Command{
	Found{Cluster{ID: "id", Name: "main"}, config.DefaultSettings(), node("a"), first, at(1, 100), false},
	TakeLock{Expect{1, "a"}, "run-a", at(1, 100), false},
	Serve{Expect{2, "a"}, first, at(1, 100), nil, "", "", nil},
	AddMember{node("c")},
	AddMember{node("b")},
	MarkVoter{"b"},
	SetElectorate{Expect{3, "a"}, electorate("a", "b")},
	Progress{1, at(1, 300), true},
	Release{Expect{4, "a"}, Handover{"b", at(1, 500), true, "a switchover", false}, true},
	TakeLock{Expect{5, "b"}, "run-b", at(1, 500), false},
	Promote{Expect{6, "b"}, first, at(1, 500), 2, Rule{}},
	Serve{Expect{7, "b"}, second, at(2, 600), nil, "switchover", "b took over", &Takeover{true, time.Second}},
	UpdateMember{Node{ID: "c", Name: "node-c", Address: "moved.example:7432", Tags: config.Tags{Zone: "east"}}},
	BeginLeave{"a"},
	SetElectorate{Expect{8, "b"}, electorate("b")},
	RemoveMember{"a"},
	Record{Event{noon, "note", "node-b", "something happened"}},
}

// Lengths of life, by where they end.
const (
	serving  = 8
	released = 9
	taken    = 10
	promoted = 11
	leaving  = 14
	whole    = 17
)

func dump(t *testing.T, s *State) string {
	t.Helper()
	text, err := json.Marshal(s)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// try applies a command, and checks what must hold for every one: the earlier
// state stays as it was, and a refusal changes only the index.
func try(t *testing.T, s *State, command Command) (*State, error) {
	t.Helper()
	before := dump(t, s)
	next, err := s.Apply(s.Index+1, command, noon)
	if dump(t, s) != before {
		t.Fatalf("%T changed the earlier state", command)
	}
	rewound := *next
	if rewound.Index--; rewound.Index != s.Index || err != nil && dump(t, &rewound) != before {
		t.Fatalf("%T (error: %v) turned\n%s into\n%s", command, err, before, dump(t, next))
	}
	return next, err
}

func apply(t *testing.T, s *State, commands ...Command) *State {
	t.Helper()
	for _, command := range commands {
		var err error
		if s, err = try(t, s, command); err != nil {
			t.Fatalf("%+v: %v", command, err)
		}
	}
	return s
}

func after(t *testing.T, steps int) *State {
	t.Helper()
	return apply(t, &State{}, life[:steps]...)
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func TestHandover(t *testing.T) {
	s := after(t, released)
	equal(t, "released lock", s.Lock, Lock{
		Epoch: 1, Released: 1, Served: true, Electorate: electorate("a", "b"),
		Handover: Handover{"b", at(1, 500), true, "a switchover", false}, PassedOver: []string{"a"},
	})
	equal(t, "old primary", s.Primary, Primary{ID: "a", History: first, Shared: 1, Position: at(1, 300)})

	s = after(t, promoted)
	equal(t, "promoted primary", s.Primary, Primary{ID: "b", History: first, Reserved: 2, Shared: 1, Position: at(1, 500)})
	equal(t, "timelines", s.Timelines, []Timeline{{1, 0, "node-a", noon}, {2, 2, "node-b", noon}})

	s = after(t, whole)
	equal(t, "new lock", s.Lock, Lock{Holder: "b", Process: "run-b", Epoch: 2, Released: 1, Served: true, Electorate: electorate("b")})
	equal(t, "new primary", s.Primary, Primary{ID: "b", History: second, Shared: 1, Position: at(2, 600)})
	equal(t, "members", s.Members, []Member{{node("b"), 5, true, false}, {life[12].(UpdateMember).Node, 4, false, false}})
	equal(t, "departed", s.Departed, []string{"a"})
}

func TestAHolderThatNeverServedIsPassedOver(t *testing.T) {
	s := apply(t, after(t, taken), Release{Expect: Expect{6, "b"}})
	equal(t, "after its release", s.Lock.PassedOver, []string{"a", "b"})
	equal(t, "the WAL that a successor needs", s.Lock.Handover.Position, at(1, 500))

	s = apply(t, after(t, serving), TakeLock{Expect: Expect{4, "b"}}, TakeLock{Expect: Expect{5, "a"}})
	equal(t, "after losing the lock", s.Lock.PassedOver, []string{"b"})
	equal(t, "released epoch", s.Lock.Released, 0)
}

func TestALateElectorateAdmitsNoFormerMember(t *testing.T) {
	s := apply(t, after(t, serving), BeginLeave{"c"}, RemoveMember{"c"}, SetElectorate{Expect{4, "a"}, electorate("a", "b", "c")})
	equal(t, "electorate and revision", []any{s.Lock.Electorate, s.Revision}, []any{electorate("a", "b"), uint64(5)})
}

func TestProgressNeverGoesBack(t *testing.T) {
	equal(t, "position", apply(t, after(t, serving), Progress{Epoch: 1, Position: at(1, 200)}).Primary.Position, at(1, 300))
}

func TestCompareAndSet(t *testing.T) {
	for i, command := range life[1:] {
		before, next := after(t, i+1), after(t, i+2)
		if !reflect.ValueOf(command).FieldByName("Expect").IsValid() {
			equal(t, fmt.Sprintf("revision after %T", command), next.Revision, before.Revision)
			equal(t, fmt.Sprintf("lock after %T", command), next.Lock, before.Lock)
			again := apply(t, next, command)
			again.Index--
			equal(t, fmt.Sprintf("a repeated %T", command), again, next)
			continue
		}
		equal(t, fmt.Sprintf("revision after %T", command), next.Revision, before.Revision+1)
		for steps := 1; steps <= len(life); steps++ {
			if s := after(t, steps); s.Revision != before.Revision {
				if _, err := try(t, s, command); !errors.Is(err, ErrConflict) {
					t.Errorf("%+v at revision %d: %v", command, s.Revision, err)
				}
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	for _, test := range []struct {
		steps   int
		command Command
		want    string
	}{
		{0, AddMember{node("b")}, "not been founded"},
		{serving, life[0], "exists already"},
		{serving, AddMember{Node{ID: "d", Name: "NODE-B"}}, "name NODE-B is taken"},
		{serving, AddMember{Node{ID: "d", Name: "d", Address: node("b").Address}}, "taken by the member node-b"},
		{whole, AddMember{node("a")}, "was removed"},
		{serving, UpdateMember{Node{ID: "b", Name: "other"}}, "keeps its name"},
		{serving, UpdateMember{Node{ID: "b", Name: "node-b", Witness: true}}, "keeps its name and kind"},
		{serving, MarkVoter{"d"}, "no such member"},
		{leaving, BeginLeave{"b"}, "last member with data"},
		{serving, RemoveMember{"c"}, "still needed"},
		{leaving, RemoveMember{"a"}, "still needed"},
		{serving, TakeLock{Expect: Expect{4, "c"}}, "not been admitted"},
		{released, TakeLock{Expect{5, "b"}, "", at(1, 499), false}, "lacks the last primary's WAL"},
		{released, TakeLock{Expect{5, "a"}, "", at(1, 499), false}, "lacks the last primary's WAL"},
		{serving, Release{Expect: Expect{4, "b"}}, "does not hold the lock"},
		{released, Release{Expect: Expect{5, ""}}, "does not hold the lock"},
		{released, Serve{Expect: Expect{5, "a"}}, "does not hold the lock"},
		{serving, SetElectorate{Expect{4, "b"}, electorate("b")}, "does not hold the lock"},
		{serving, SetElectorate{Expect{4, "a"}, electorate("b")}, "and its holder"},
		{serving, SetElectorate{Expect{4, "a"}, lease.Electorate{Data: []string{"a"}}}, "needs a voter"},
		{taken, Promote{Expect{6, "a"}, first, at(1, 500), 2, Rule{}}, "does not hold the lock"},
		{taken, Promote{Expect{6, "b"}, first, at(1, 499), 2, Rule{}}, "lacks the last primary's WAL"},
		{taken, Promote{Expect{6, "b"}, second, at(2, 500), 2, Rule{}}, "used up"},
		{promoted, Promote{Expect{7, "b"}, first, at(1, 500), 2, Rule{}}, "used up"},
		{taken, Serve{Expect: Expect{6, "b"}}, "only the recorded primary"},
		{promoted, Serve{Expect: Expect{7, "b"}, History: first}, "not on timeline 2 yet"},
		{taken, Progress{Epoch: 1, Position: at(1, 900)}, ErrConflict.Error()},
		{promoted, Progress{Epoch: 2, Position: at(1, 900)}, ErrConflict.Error()},
		{whole, Progress{Epoch: 2, Position: at(1, 900)}, ErrConflict.Error()},
	} {
		if _, err := try(t, after(t, test.steps), test.command); err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("%T%+[1]v: got %v, want %q", test.command, err, test.want)
		}
	}
}

func TestOnlyThePrimaryLeadsInPause(t *testing.T) {
	s := after(t, serving)
	s.Paused = true
	if _, err := try(t, s, TakeLock{Expect: Expect{4, "b"}}); err == nil {
		t.Error("a standby took the lock")
	}
	apply(t, s, TakeLock{Expect: Expect{4, "a"}})

	s = apply(t, after(t, serving), TakeLock{Expect: Expect{4, "b"}})
	s.Paused = true
	if _, err := try(t, s, Promote{Expect{5, "b"}, first, at(1, 500), 2, Rule{}}); err == nil || errors.Is(err, ErrConflict) {
		t.Error("a standby that had the lock already was promoted")
	}
}

// Spare capacity is where an append in place would go unseen by the earlier state.
func TestSuccessorsShareNoSpareCapacity(t *testing.T) {
	for i, command := range life[1:] {
		s := after(t, i+1)
		s.Members, s.Events, s.Timelines = slices.Grow(s.Members, 1), slices.Grow(s.Events, 1), slices.Grow(s.Timelines, 1)
		s.Departed, s.Lock.PassedOver = slices.Grow(s.Departed, 1), slices.Grow(s.Lock.PassedOver, 1)
		apply(t, s, command)
		for _, list := range []any{s.Members, s.Events, s.Timelines, s.Departed, s.Lock.PassedOver} {
			if v := reflect.ValueOf(list); !v.Slice(0, v.Len()+1).Index(v.Len()).IsZero() {
				t.Errorf("%T appended to the earlier state's %T", command, list)
			}
		}
	}
}

func TestBounds(t *testing.T) {
	s := after(t, 1)
	for i := range maxEvents + 5 {
		s, _ = s.Apply(s.Index+1, Record{Event{Message: fmt.Sprint(i)}}, noon)
	}
	s = apply(t, s, Record{Event{Message: "x" + strings.Repeat("é", maxEventMessage)}})
	equal(t, "events", len(s.Events), maxEvents)
	equal(t, "oldest event", s.Events[0].Message, "6")
	if last := s.Events[maxEvents-1].Message; len(last) != maxEventMessage-1 || !utf8.ValidString(last) {
		t.Errorf("a long message was cut to %d bytes", len(last))
	}

	s = after(t, 1)
	for i := range maxMembers {
		s, _ = try(t, s, AddMember{node(fmt.Sprint(i))})
	}
	equal(t, "members", len(s.Members), maxMembers)
}

func TestEveryCommandRoundTrips(t *testing.T) {
	all := slices.Concat(life, operations, slotLife, jumpLife)
	for kind, example := range commands {
		if !slices.ContainsFunc(all, func(c Command) bool { return reflect.TypeOf(c) == reflect.TypeOf(example) }) {
			t.Errorf("no test has a %s command", kind)
		}
	}
	for _, command := range all {
		data, err := Encode(command, noon.In(time.FixedZone("", 3600)))
		if err != nil {
			t.Fatal(err)
		}
		decoded, when, err := Decode(data)
		equal(t, string(data), []any{decoded, when, err}, []any{command, noon, nil})
	}
}

func TestStateRoundTrips(t *testing.T) {
	for steps := range len(life) + 1 {
		s, restored := after(t, steps), &State{}
		if err := json.Unmarshal([]byte(dump(t, s)), restored); err != nil {
			t.Fatal(err)
		}
		equal(t, "state", restored, s)
	}
}

func TestUnreadableEntries(t *testing.T) {
	for entry, want := range map[string]error{
		`{"format":1,"kind":"mark_voter","body":{"id":"a"}}`: nil,
		`{"format":2,"kind":"mark_voter","body":{"id":"a"}}`: ErrUnreadable,
		`{"kind":"mark_voter","body":{"id":"a"}}`:            ErrUnreadable,
		`{"format":1,"kind":"unheard_of","body":{}}`:         ErrUnreadable,
		`{"format":1,"kind":"mark_voter","body":{"id":1}}`:   ErrUnreadable,
		`{"format":1,"kind":"mark_voter"}`:                   ErrUnreadable,
		`{"format":1,"ki`:                                    ErrUnreadable,
	} {
		if _, _, err := Decode([]byte(entry)); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", entry, err, want)
		}
	}
}

func TestMembersSwapAddresses(t *testing.T) {
	a, b := node("a"), node("b")
	a.Address, b.Address = b.Address, a.Address
	s := apply(t, after(t, serving), UpdateMember{a}, UpdateMember{b})
	equal(t, "members", []Node{s.Members[0].Node, s.Members[1].Node}, []Node{a, b})
}
