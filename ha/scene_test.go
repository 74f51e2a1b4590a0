package ha

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

const (
	ttl     = 3 * time.Second
	tip     = wal.LSN(0x5000000)
	process = "process"
)

// scene is one member's view of a cluster, which a scenario changes and has it decide on.
// It starts healthy: n1 is the primary of epoch 1, and n2 and n3 stream at tip.
type scene struct {
	Observation
	t      *testing.T
	memory Memory
	plan   Plan
	// silent members send no more reports, and a silent holder no more beats.
	silent map[string]bool
}

func at(timeline uint32, lsn wal.LSN) wal.Position { return wal.Position{Timeline: timeline, LSN: lsn} }

func newScene(t *testing.T, self string) *scene {
	ids := []string{"n1", "n2", "n3"}
	history := wal.History{at(1, 0)}
	state := &raftfsm.State{
		Index: 10, Revision: 5, SettingsVersion: 1, Settings: config.DefaultSettings(),
		Cluster:   raftfsm.Cluster{ID: "c", Name: "main", SystemID: "42"},
		Lock:      raftfsm.Lock{Holder: "n1", Epoch: 1, Served: true, Electorate: lease.Electorate{Voters: ids, Data: ids}},
		Primary:   raftfsm.Primary{ID: "n1", History: history, Shared: 1, Position: at(1, tip)},
		Sync:      raftfsm.Sync{Confirmed: true},
		Timelines: []raftfsm.Timeline{{ID: 1, Member: "n1"}},
	}
	s := &scene{t: t, silent: map[string]bool{}}
	s.Observation = Observation{
		Now: lease.Instant(time.Hour), Process: process, State: state, Raft: Raft{Leader: "n3"},
		Peers: map[string]Peer{}, Jobs: map[JobKind]Job{}, Work: Work{Stage: StageWhole},
		Server: Server{Up: true, Run: 1, Seen: true, Answers: true},
		Data:   facts.Data{SystemID: "42", Position: at(1, tip), History: history, Checkpoint: at(1, 0), Standby: true, Consistent: true},
	}
	for _, id := range ids {
		s.addMember(id, id == self).Voter = true
	}
	s.Server.Upstream = facts.Address{Host: "n1", Port: 5432}
	if self == "n1" {
		s.becomePrimary()
	} else {
		s.peer("n1", func(r *Report) { r.Serving, r.State = true, StateRunning })
	}
	s.decide()
	return s
}

func (s *scene) addMember(id string, self bool) *raftfsm.Member {
	node := raftfsm.Node{ID: id, Name: id, Address: id + ":7432", Host: id, Port: 5432, Tags: config.Tags{FailoverPriority: 1, SyncPriority: 1}}
	s.State.Members = append(s.State.Members, raftfsm.Member{Node: node, Joined: 5})
	if self {
		s.Self = node
	} else {
		s.Server.Slots = append(s.Server.Slots, facts.Slot{Name: slotName(node), Restart: tip})
		s.Peers[id] = Peer{Alive: true, Report: Report{
			Index: 10, Applied: 10, Epoch: 1, Hears: true, State: StateStreaming, Position: at(1, tip), Checkpoint: at(1, 0), SlotsReady: 10,
		}}
	}
	return s.record(id)
}

func (s *scene) becomePrimary() {
	s.Server.Primary, s.Server.Upstream, s.Data.Standby = true, facts.Address{}, false
	s.Lease.Tenure = Tenure{Terms: lease.Terms{Epoch: s.State.Lock.Epoch}}
}

func (s *scene) record(id string) *raftfsm.Member {
	return &s.State.Members[slices.IndexFunc(s.State.Members, func(m raftfsm.Member) bool { return m.ID == id })]
}

func (s *scene) tag(id string, change func(*config.Tags)) {
	change(&s.record(id).Tags)
	s.Self = s.record(s.Self.ID).Node
}

func (s *scene) peer(id string, change func(*Report)) {
	peer := s.Peers[id]
	change(&peer.Report)
	s.Peers[id] = peer
}

// decide refreshes what keeps arriving by itself, and decides once.
func (s *scene) decide() {
	for id, peer := range s.Peers {
		if !s.silent[id] {
			peer.At = s.Now
			s.Peers[id] = peer
		}
	}
	if holder := s.State.Lock.Holder; holder != "" && !s.silent[holder] {
		s.Heard.Epoch, s.Heard.At, s.Heard.Until = s.State.Lock.Epoch, s.Now, s.Now.Add(ttl)
	}
	if s.Lease.Tenure.Epoch != 0 && !s.silent["acks"] {
		s.Lease.Until = s.Now.Add(lease.Span(ttl))
	}
	if !s.silent["disk"] {
		s.Server.Well = s.Now
	}
	s.plan, s.memory = Decide(s.Observation, s.memory)
}

// pass decides now, and again when d has gone by.
func (s *scene) pass(d time.Duration) {
	s.decide()
	s.Now = s.Now.Add(d)
	s.decide()
}

// commit applies the command that the last plan proposed to the real state machine.
func (s *scene) commit() {
	s.t.Helper()
	i := slices.IndexFunc(s.plan.Actions, func(a Action) bool { _, ok := a.(Propose); return ok })
	if i < 0 {
		s.t.Fatalf("nothing was proposed; the reason is %q", s.plan.Reason)
	}
	s.apply(s.plan.Actions[i].(Propose).Command)
	s.decide()
}

func (s *scene) apply(command raftfsm.Command) {
	s.t.Helper()
	next, err := s.State.Apply(s.State.Index+1, command, time.Time{})
	if err != nil {
		s.t.Fatalf("%T was refused: %v", command, err)
	}
	s.State = next
}

// primaryDies has n1 fall silent until nobody hears it.
func (s *scene) primaryDies() {
	s.silent["n1"] = true
	s.Server.Upstream = facts.Address{}
	for id := range s.Peers {
		s.peer(id, func(r *Report) { r.Hears = id == "n1" })
	}
	s.pass(ttl)
}

// wins takes this member from a vacant lock to a lease.
func (s *scene) wins() {
	s.t.Helper()
	s.commit()
	s.Lease.Tenure = *s.plan.Hold
	s.decide()
}

// takesOver has n1 die, and this member's server promoted in its place.
func (s *scene) takesOver() {
	s.t.Helper()
	s.primaryDies()
	s.wins()
	s.commit()
	s.becomePrimary()
	s.Data.Position = at(2, tip)
	s.decide()
}

// n2Serves has n2 serve timeline 2, which began at tip.
func (s *scene) n2Serves() {
	s.State.Lock.Holder, s.State.Lock.Epoch = "n2", 2
	s.State.Primary = raftfsm.Primary{ID: "n2", History: wal.History{at(1, 0), at(2, tip)}, Shared: 2, Position: at(2, tip+100)}
	s.State.Timelines = append(s.State.Timelines, raftfsm.Timeline{ID: 2, Epoch: 2, Member: "n2"})
	s.peer("n2", func(r *Report) {
		r.Epoch, r.Serving, r.State, r.Position, r.Checkpoint = 2, true, StateRunning, at(2, tip+100), at(2, tip)
	})
}

func (s *scene) serverDown(crash string) {
	s.Data.RanAsPrimary, s.Data.Clean = s.Server.Primary, s.Server.Primary && crash == ""
	s.Server = Server{Run: s.Server.Run, Seen: true, Crash: crash, Well: s.Now}
}

// forgets has the guard carry out a Forget.
func (s *scene) forgets() {
	s.Lease = Lease{Ended: max(s.Lease.Tenure.Epoch, s.State.Lock.Epoch)}
	s.decide()
}

// restartAgent loses the memory, and the guard with it.
func (s *scene) restartAgent() {
	s.memory, s.Lease, s.Process = Memory{}, Lease{}, "another process"
}

func describeAction(action Action) string {
	switch a := action.(type) {
	case Propose:
		return strings.Replace(fmt.Sprintf("%T", a.Command), "raftfsm.", "propose ", 1)
	case Start:
		return map[bool]string{true: "start writable", false: "start standby"}[a.Writable]
	case Stop:
		return map[bool]string{true: "stop immediate", false: "stop fast"}[a.Immediate]
	case Promote:
		return fmt.Sprint("promote onto ", a.Timeline)
	case Rewind:
		return fmt.Sprint("rewind to ", a.Fork.LSN)
	case AddPeer:
		return fmt.Sprint("add ", a.Node.Name, " voter ", a.Voter)
	case Slots:
		return fmt.Sprint("slots drop ", a.Drop, " create ", a.Create, " advance ", a.Advance)
	}
	return strings.ToLower(strings.TrimPrefix(fmt.Sprintf("%T", action), "ha."))
}

// expect checks the last plan: part of its reason, and all of its actions but notes.
func (s *scene) expect(reason string, actions ...string) {
	s.t.Helper()
	var got []string
	for _, action := range s.plan.Actions {
		if _, note := action.(Note); !note {
			got = append(got, describeAction(action))
		}
	}
	if !strings.Contains(s.plan.Reason, reason) || !slices.Equal(got, actions) {
		s.t.Fatalf("got %q with %q, want %q with %q", s.plan.Reason, got, reason, actions)
	}
}

func (s *scene) check(what string, ok bool) {
	s.t.Helper()
	if !ok {
		s.t.Fatalf("not true: %s; the plan is %+v", what, s.plan)
	}
}

// scenario is a row of a table: who looks, what happens, and what it must decide then.
type scenario struct {
	name, self string
	story      func(*scene)
	reason     string
	actions    []string
}

func does(actions ...string) []string { return actions }

func play(t *testing.T, scenarios []scenario) {
	for _, row := range scenarios {
		t.Run(row.name, func(t *testing.T) {
			s := newScene(t, row.self)
			row.story(s)
			s.decide()
			s.expect(row.reason, row.actions...)
		})
	}
}
