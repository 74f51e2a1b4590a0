package ha

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pgha/pgha/postgres/facts"
)

func (p Portrait) sketch() string {
	words := []string{string(p.Role), string(p.State), p.Replication}
	for _, flag := range []struct {
		name string
		set  bool
	}{{"STUCK", !p.Alive}, {"LEADER", p.Leader}, {"PRIMARY", p.Primary}, {"REPLICA", p.Replica}, {"SYNC", p.Sync}, {"FAILSAFE", p.FailsafeActive}, {"UNLOCKED", p.Unlocked}} {
		if flag.set {
			words = append(words, flag.name)
		}
	}
	if p.ReplayLag != nil {
		words = append(words, fmt.Sprint(*p.ReceiveLag, "/", *p.ReplayLag))
	}
	return strings.Join(strings.Fields(strings.Join(words, " ")), " ")
}

func TestPortray(t *testing.T) {
	cutOff := func(s *scene) { s.silent["n1"], s.silent["n3"], s.Raft.Leader = true, true, ""; s.pass(ttl) }
	for _, row := range []struct {
		name, self string
		story      func(*scene)
		want       string
	}{
		{"a primary", "n1", func(*scene) {}, "primary running LEADER PRIMARY"},
		{"its lease has run out since", "n1", func(s *scene) { s.Now = s.Lease.Until }, "primary running"},
		{"its server is down", "n1", func(s *scene) { s.Server.Up, s.Server.Answers = false, false; s.decide() }, "primary stopped LEADER"},
		{"it has no quorum", "n1", func(s *scene) { s.Raft.Leader = "" }, "primary running LEADER PRIMARY FAILSAFE"},
		{"it is stuck with no deadline", "n1", func(s *scene) { s.Now = s.Now.Add(ttl); s.Lease.Until = s.Now.Add(ttl) }, "primary unknown STUCK"},
		{"a second primary in pause", "n2", func(s *scene) {
			s.State.Paused, s.State.Unfenced, s.Server.Primary, s.Data.Standby = true, []string{"n2"}, true, false
			s.decide()
		}, "primary running"},
		{"a standby", "n2", func(*scene) {}, "replica running streaming REPLICA 0/0"},
		{"it is synchronous", "n2", func(s *scene) { s.State.Sync.Standbys, s.State.Sync.Count = []string{"n2"}, 1 }, "replica running streaming REPLICA SYNC 0/0"},
		{"it is behind", "n2", func(s *scene) { s.Heard.Position, s.Server.Replayed = at(1, tip+100), tip-20; s.pass(1) }, "replica running streaming REPLICA 100/120"},
		{"it reads the archive", "n2", func(s *scene) { s.Server.Upstream, s.Server.Restores = facts.Address{}, true; s.decide() }, "replica running in archive recovery REPLICA 0/0"},
		{"its probe hangs", "n2", func(s *scene) { s.silent["disk"] = true; s.pass(ttl) }, "replica unknown"},
		{"its loop is stuck", "n2", func(s *scene) { s.Now = s.Now.Add(ttl) }, "replica unknown STUCK"},
		{"the primary is dead", "n2", func(s *scene) { s.silent["n1"] = true; s.pass(ttl) }, "replica running streaming REPLICA UNLOCKED 0/0"},
		{"it is cut off", "n2", func(s *scene) { s.State.Sync.Standbys = []string{"n2"}; cutOff(s) }, "replica running streaming REPLICA UNLOCKED"},
		{"only the stream is left in pause", "n2", func(s *scene) { s.State.Paused, s.Server.Offered = true, tip+5; cutOff(s) }, "replica running streaming REPLICA UNLOCKED 5/5"},
		{"it is on another timeline", "n2", func(s *scene) { s.Data.Position = at(7, tip); s.decide() }, "replica running"},
		{"it has another database", "n2", func(s *scene) { s.Data.SystemID = "43"; s.decide() }, "replica running streaming"},
		{"a witness", "n2", func(s *scene) { s.Self.Witness = true; s.decide() }, "witness stopped"},
	} {
		s := newScene(t, row.self)
		s.Server.Version, s.Server.Replayed = 150000, tip
		s.decide()
		row.story(s)
		if got := Portray(s.Observation, s.plan.Report, max(s.Server.Well, s.Peers["n3"].At)).sketch(); got != row.want {
			t.Errorf("%s: got %q, want %q", row.name, got, row.want)
		}
	}
}

func TestPortrayAllKnowsNoLagWhenCutOff(t *testing.T) {
	s := newScene(t, "n2")
	sketch := func() (text string) {
		for _, l := range PortrayAll(s.Observation, s.plan.Report, Portray(s.Observation, s.plan.Report, s.Now)) {
			text += fmt.Sprintf("%s %s %t; ", l.Role, l.State, l.ReplayLag != nil)
		}
		return text
	}
	if got := sketch(); got != "primary running false; replica running true; replica running true; " {
		t.Errorf("healthy: %s", got)
	}
	s.silent["n1"], s.silent["n3"] = true, true
	if s.pass(ttl); sketch() != "replica unknown false; replica running false; replica unknown false; " {
		t.Errorf("cut off: %s", sketch())
	}
}
