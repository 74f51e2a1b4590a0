package ha

import (
	"strings"
	"testing"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/raftfsm"
)

// majorityDies leaves this member of five voters alone with the named others.
func (s *scene) majorityDies(survivors ...string) (answered []Survivor) {
	for _, id := range []string{"w1", "w2"} {
		s.addMember(id, false).Witness = true
		s.peer(id, func(r *Report) { r.Position, r.State = at(0, 0), StateRunning })
	}
	s.State.Lock.Electorate.Voters = []string{"n1", "n2", "n3", "w1", "w2"}
	s.decide()
	for _, id := range survivors {
		answered = append(answered, Survivor{ID: id, Name: id, Report: s.Peers[id].Report})
	}
	for _, m := range s.State.Members {
		s.silent[m.ID] = true
	}
	s.Raft.Leader = ""
	s.pass(2 * ttl)
	return answered
}

func (s *scene) recordSync(standbys ...string) {
	s.State.Settings.SynchronousMode = config.SyncOn
	s.State.Sync = raftfsm.Sync{Standbys: standbys, Count: 1, Confirmed: true}
}

func TestRecoveryPlans(t *testing.T) {
	const (
		proceeds = iota
		needsForce
		refuses
	)
	type story func(s *scene, others []Survivor)
	synchronous := func(more story) story {
		return func(s *scene, others []Survivor) {
			s.recordSync("n2")
			more(s, others)
		}
	}
	nothing := func(*scene, []Survivor) {}
	for _, row := range []struct {
		name, self, others string
		story              story
		verdict            int
		says               string
	}{
		{"the primary", "n1", "", nothing, proceeds, "every acknowledged commit, as it was the primary"},
		{"the synchronous standby", "n2", "", synchronous(nothing), proceeds, "unless the others went on without it: it last heard a primary 6s ago"},
		{"names the lost", "n2", "w1", synchronous(nothing), proceeds, "n1, n3, w2. Make sure that those hosts are really off"},
		{"names the others", "n2", "w1", synchronous(nothing), proceeds, "`pgha join n2:7432` there: w1"},
		{"level with the synchronous standby", "n3", "n2", synchronous(nothing), proceeds, "all the WAL of n2"},
		{"both of a quorum", "n2", "n3", func(s *scene, _ []Survivor) { s.recordSync("n2", "n3") }, proceeds, "all the WAL of n2 and n3"},
		{"paused", "n1", "", func(s *scene, _ []Survivor) { s.State.Paused = true }, proceeds, "Any pause ends"},

		{"asynchronous", "n2", "", func(s *scene, _ []Survivor) { s.Data.Position.LSN -= 2048 }, needsForce, "asynchronous. It lacks 2"},
		{"not synchronous", "n3", "", synchronous(nothing), needsForce, "n3 is not recorded"},
		{"one of a quorum", "n2", "", func(s *scene, _ []Survivor) { s.recordSync("n2", "n3") }, needsForce, "n2 is not recorded"},
		{"a failover had begun", "n1", "", func(s *scene, _ []Survivor) { s.State.Lock.Holder = "n3" }, needsForce, "n3 had taken the lock"},
		{"another was unfenced", "n1", "", func(s *scene, _ []Survivor) { s.State.Unfenced = []string{"n1", "n3"} }, needsForce, "n3 was unfenced"},
		{"a primary from an old disk", "n1", "", func(s *scene, _ []Survivor) { s.Data.Position.LSN-- }, needsForce, "lost some of its WAL"},
		{"forked", "n3", "", func(s *scene, _ []Survivor) { s.n2Serves(); s.Data.Position.LSN++ }, needsForce, "n3 has forked"},
		{"another has more WAL", "n2", "n3", synchronous(func(_ *scene, o []Survivor) { o[0].Report.Position.LSN++ }), needsForce, "n3 has more WAL"},
		{"another has a newer state", "n2", "w1", synchronous(func(_ *scene, o []Survivor) { o[0].Report.Index++ }), needsForce, "w1 has a newer state"},
		{"it heard of a later epoch", "n1", "", func(s *scene, _ []Survivor) { s.Heard.Epoch = 2 }, needsForce, "the others went on"},
		{"a lost member had a newer state", "n1", "", func(s *scene, _ []Survivor) { s.peer("n2", func(r *Report) { r.Index++ }) }, needsForce, "the others went on"},
		{"a majority answers", "n2", "n3 w1", synchronous(nothing), needsForce, "may yet elect"},

		{"another has a quorum", "n2", "n3", func(_ *scene, o []Survivor) { o[0].Quorum = true }, refuses, "n3 has a quorum"},
		{"the primary serves", "n2", "n1", nothing, refuses, "n1 is the primary"},
		{"a primary without the lease", "n2", "n1", func(_ *scene, o []Survivor) { o[0].Report.Serving = false }, refuses, "n1 runs as a primary"},
		{"only gossip reaches the primary", "n2", "", func(s *scene, _ []Survivor) { s.silent["n1"] = false; s.decide() }, refuses, "n1 is the primary"},
		{"beats still come", "n2", "", func(s *scene, _ []Survivor) { s.Heard.Until = s.Now + 1 }, refuses, "still hears"},
		{"Raft has not noticed yet", "n2", "", func(s *scene, _ []Survivor) { s.Raft.Leader = "n1" }, refuses, "still hears"},
		{"a witness", "n2", "", func(s *scene, _ []Survivor) { s.Self.Witness = true }, refuses, "it is a witness"},
		{"no room for the new state", "n1", "", func(s *scene, _ []Survivor) { s.Data.StateFull = true }, refuses, "state_dir is full"},
		{"half rewound", "n2", "", func(s *scene, _ []Survivor) { s.Work.Stage = StageRewinding }, refuses, "a rewind was interrupted"},
		{"inconsistent", "n2", "", func(s *scene, _ []Survivor) { s.Data.Consistent = false }, refuses, "not consistent"},
	} {
		t.Run(row.name, func(t *testing.T) {
			s := newScene(t, row.self)
			others := s.majorityDies(strings.Fields(row.others)...)
			row.story(s, others)
			for force, goes := range map[bool]bool{false: row.verdict == proceeds, true: row.verdict != refuses} {
				plan, err := PlanRecovery(s.Observation, s.plan.Report, others, force)
				said := plan.Message
				if err != nil {
					said = err.Error()
				}
				if plan.Needed != goes || (err == nil) != goes || !strings.Contains(said, row.says) {
					t.Errorf("with force %t: needed %t, %v, %q", force, plan.Needed, err, plan.Message)
				}
			}
		})
	}
}

func TestAClusterWithAQuorumHasNothingToRecover(t *testing.T) {
	s := newScene(t, "n2")
	if plan, err := PlanRecovery(s.Observation, s.plan.Report, nil, true); plan.Needed || plan.Unsettled || err != nil {
		t.Errorf("got %+v, %v", plan, err)
	}
}

func TestTheSurvivorIsPromotedPastAllThatTheMajorityMayHaveUsed(t *testing.T) {
	s := newScene(t, "n2")
	s.recordSync("n3")
	s.tag("n2", func(tags *config.Tags) { tags.NoFailover = true })
	s.State.Paused, s.State.Unfenced = true, []string{"n1"}
	others := s.majorityDies("n3")
	others[0].Report.Epoch, others[0].Report.Position = 7, at(4, tip)
	plan, err := PlanRecovery(s.Observation, s.plan.Report, others, true)
	s.check("it plans", err == nil)

	s.State = s.State.Refound(raftfsm.Refounding{
		Cluster: s.State.Cluster, Survivor: s.Self, History: s.Data.History, Position: s.Data.Position, Epoch: plan.Epoch, Timeline: plan.Timeline,
	}, s.Wall)
	s.restartAgent()
	s.Peers, s.Heard, s.Raft.Leader, s.Server.Slots = nil, Heard{}, "n2", nil
	s.decide()
	s.expect("an operator recovered the cluster", "propose TakeLock")
	s.wins()
	s.commit()
	s.expect("promotes", "promote onto 105")
	s.check("its epoch is new", s.State.Lock.Epoch == 1008)
	s.check("it alone counts", s.State.Lock.Electorate.Equal(lease.Electorate{Voters: []string{"n2"}, Data: []string{"n2"}}))
}
