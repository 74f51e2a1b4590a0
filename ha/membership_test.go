package ha

import (
	"strings"
	"testing"

	"github.com/pgha/pgha/raftfsm"
)

func TestVoters(t *testing.T) {
	leadsRaft := func(s *scene) { s.Raft.Peers = map[string]bool{"n1": true, "n2": true, "n3": true} }
	joins := func(s *scene, state MemberState) {
		leadsRaft(s)
		s.addMember("n4", false)
		s.Raft.Peers["n4"] = false
		s.peer("n4", func(r *Report) { r.State = state })
	}
	play(t, []scenario{
		{"a new member gets the log without a vote", "n3", func(s *scene) {
			leadsRaft(s)
			s.addMember("n4", false)
		}, "", does("add n4 voter false")},
		{"it does not raise the quorum while it clones", "n3", func(s *scene) { joins(s, StateCloning) }, "", nil},
		{"it votes once it streams", "n3", func(s *scene) { joins(s, StateStreaming) }, "", does("add n4 voter true")},
		{"or at once where that only helps", "n3", func(s *scene) {
			joins(s, StateCloning)
			s.addMember("n5", false).Voter = true
			s.Raft.Peers["n5"] = true
		}, "", does("add n4 voter true")},
		{"a leaver stays in Raft while it is in the electorate", "n3", func(s *scene) {
			leadsRaft(s)
			s.record("n2").Leaving = true
			s.decide()
			s.expect("")
			s.State.Lock.Electorate.Voters, s.State.Lock.Electorate.Data = []string{"n1", "n3"}, []string{"n1", "n3"}
			s.decide()
			s.expect("", "removepeer")
			delete(s.Raft.Peers, "n2")
		}, "", does("propose RemoveMember")},
		{"a leaver that leads Raft passes that on", "n3", func(s *scene) {
			leadsRaft(s)
			s.record("n3").Leaving = true
		}, "", does("handleadership")},
		{"a removed member stops its server", "n2", func(s *scene) { s.Removed = true }, "no longer a member", does("stop fast")},
		{"a new address is published without a quorum", "n2", func(s *scene) { s.Self.Address, s.Raft.Leader = "new:7432", "" },
			"", does("propose UpdateMember")},
	})
}

func TestLeaveChecks(t *testing.T) {
	for _, row := range []struct{ name, leaver, dead, refusal string }{
		{"a live standby", "n2", "", ""},
		{"a dead standby", "n2", "n2", ""},
		{"the primary", "n1", "", ""},
		{"a live standby beside a dead one", "n3", "n2", "lose its quorum, as n2 cannot be reached"},
		{"a dead primary before the failover", "n1", "n1", "no primary"},
	} {
		s := newScene(t, "n3")
		s.silent[row.dead] = true
		s.pass(ttl / 2)
		err := CheckLeave(s.Observation, s.plan.Report, *s.record(row.leaver))
		if (err == nil) != (row.refusal == "") || err != nil && !strings.Contains(err.Error(), row.refusal) {
			t.Errorf("%s: got %v, want %q", row.name, err, row.refusal)
		}
	}
}

func TestAdmissionChecks(t *testing.T) {
	state := newScene(t, "n1").State
	for _, row := range []struct{ cluster, name, address, replaces, refusal string }{
		{"main", "n4", "n4:7432", "", ""},
		{"main", "n2", "n2:7432", "n2", ""},
		{"main", "N2", "n4:7432", "", "name N2 is taken"},
		{"main", "n4", "n2:7432", "", "address n2:7432 is taken"},
		{"other", "n4", "n4:7432", "", "is named main"},
	} {
		old, err := CheckAdmission(state, row.cluster, raftfsm.Node{ID: "new", Name: row.name, Address: row.address})
		if old.ID != row.replaces || (err == nil) != (row.refusal == "") || err != nil && !strings.Contains(err.Error(), row.refusal) {
			t.Errorf("%+v: got %q and %v", row, old.ID, err)
		}
	}
}
