package ha

import (
	"testing"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

func TestElection(t *testing.T) {
	takes := does("propose TakeLock")
	play(t, []scenario{
		{"a standby that hears the primary follows", "n2", func(s *scene) { s.pass(time.Minute) }, "follows n1", nil},
		{"the first of equals takes a silent lock", "n2", (*scene).primaryDies, "takes the lock: n1 fell silent", takes},
		{"the second waits its turn", "n3", (*scene).primaryDies, "waits for n2", nil},
		{"a better one that does not act is passed over", "n3", func(s *scene) {
			s.primaryDies()
			s.pass(turn)
		}, "takes the lock", takes},
		{"a better one that is only slow is not", "n3", func(s *scene) {
			s.primaryDies()
			s.pass(ttl / 2)
		}, "waits for n2", nil},
		{"a better one that has fallen silent gets no turn", "n3", func(s *scene) {
			slots := s.Server.Slots
			s.addMember("w1", false).Witness, s.Server.Slots = true, slots
			s.State.Lock.Electorate.Voters = []string{"n1", "n3", "w1"}
			s.primaryDies()
			s.silent["n2"] = true
			s.pass(ttl / 2)
		}, "takes the lock", takes},
		{"most WAL wins", "n3", func(s *scene) {
			s.Data.Position.LSN++
			s.tag("n2", func(t *config.Tags) { t.FailoverPriority = 9 })
			s.primaryDies()
		}, "takes the lock", takes},
		{"priority breaks a tie", "n3", func(s *scene) {
			s.tag("n3", func(t *config.Tags) { t.FailoverPriority = 2 })
			s.primaryDies()
		}, "takes the lock", takes},
		{"no election while another voter hears the holder", "n2", func(s *scene) {
			s.primaryDies()
			s.peer("n3", func(r *Report) { r.Hears = true })
		}, "a majority may", nil},
		{"no election without a quorum", "n2", func(s *scene) {
			s.Raft.Leader = ""
			s.primaryDies()
		}, "without a quorum", nil},
		{"an agent that just started listens for a ttl first", "n2", func(s *scene) {
			s.primaryDies()
			s.restartAgent()
		}, "waits for WAL from n1", nil},
		{"nofailover is never promoted", "n2", func(s *scene) {
			s.tag("n2", func(t *config.Tags) { t.NoFailover = true })
			s.peer("n3", func(r *Report) { r.Unfit = "is being rebuilt" })
			s.primaryDies()
			s.pass(time.Minute)
		}, "n2 is tagged nofailover; n3 is being rebuilt", nil},
		{"the lag is measured against the last beat that anyone had", "n2", func(s *scene) {
			s.peer("n3", func(r *Report) { r.Beat = at(1, tip+2<<20) })
			s.primaryDies()
		}, "n2 is 2 MB behind, more than maximum_lag_on_failover", nil},
		{"a member outside the electorate cannot lead", "n2", func(s *scene) {
			s.State.Lock.Electorate.Data = []string{"n1", "n3"}
			s.primaryDies()
			s.pass(time.Minute)
		}, "waits for n3", nil},
		{"a release needs no timer", "n2", func(s *scene) {
			s.peer("n1", func(r *Report) { r.Serving = false })
			s.apply(raftfsm.Release{Expect: raftfsm.Expect{Revision: 5, From: "n1"}, Handover: raftfsm.Handover{Candidate: "n2", Cause: "asked"}})
		}, "takes the lock: asked", takes},
		{"a release's position bars those who lack it", "n2", func(s *scene) {
			s.silent["n1"] = true
			s.apply(raftfsm.Release{Expect: raftfsm.Expect{Revision: 5, From: "n1"}, Handover: raftfsm.Handover{Position: at(1, tip+8)}})
			s.pass(time.Minute)
		}, "n2 lacks the last primary's WAL", nil},
		{"a member that hears nobody does not take a released lock", "n2", func(s *scene) {
			s.silent["n1"], s.silent["n3"] = true, true
			s.apply(raftfsm.Release{Expect: raftfsm.Expect{Revision: 5, From: "n1"}})
			s.pass(time.Minute)
		}, "does not hear from a majority", nil},
		{"a holder that never served is passed over", "n3", func(s *scene) {
			s.State.Lock.PassedOver = []string{"n2"}
			s.primaryDies()
		}, "takes the lock", takes},
	})
}

func TestElectionAcrossTimelines(t *testing.T) {
	// n2 was promoted onto timeline 2 and then died; n3 is still on timeline 1.
	n2Dies := func(s *scene, shared uint32) {
		s.n2Serves()
		s.State.Primary.Shared = shared
		s.peer("n1", func(r *Report) { *r = Report{Epoch: 2, Unfit: "is being rebuilt"} })
		s.silent["n2"] = true
		s.pass(ttl)
	}
	play(t, []scenario{
		{"a timeline that only its primary had bars nobody", "n3", func(s *scene) { n2Dies(s, 1) }, "takes the lock", does("propose TakeLock")},
		{"one that a second member had does", "n3", func(s *scene) { n2Dies(s, 2) }, "n3 is still on timeline 1", nil},
		{"unless check_timeline is off", "n3", func(s *scene) {
			s.State.Settings.CheckTimeline = false
			n2Dies(s, 2)
		}, "takes the lock", does("propose TakeLock")},
		{"which does not admit a fork", "n3", func(s *scene) {
			s.State.Settings.CheckTimeline = false
			s.Data.Position.LSN += 8
			n2Dies(s, 2)
		}, "n3 has forked", nil},
	})
}

func TestPromotion(t *testing.T) {
	win := func(s *scene) {
		s.primaryDies()
		s.wins()
	}
	n3Ahead := func(s *scene) {
		win(s)
		s.peer("n3", func(r *Report) { r.Position.LSN += 8 })
	}
	play(t, []scenario{
		{"nothing happens before the lease", "n2", func(s *scene) {
			s.primaryDies()
			s.commit()
			s.check("it beats", s.plan.Hold != nil && s.plan.Hold.Epoch == 2)
		}, "waits for a majority", nil},
		{"it is recorded before it is promoted", "n2", win, "records itself", does("propose Promote")},
		{"then it is promoted onto the reserved timeline", "n2", func(s *scene) {
			win(s)
			s.commit()
		}, "promotes", does("promote onto 2")},
		{"a number that was reserved is never used again", "n2", func(s *scene) {
			s.State.Timelines = append(s.State.Timelines, raftfsm.Timeline{ID: 2, Member: "n3"})
			win(s)
			s.commit()
		}, "promotes", does("promote onto 3")},
		{"but skipped only once the server has chosen its own", "n2", func(s *scene) {
			s.State.Timelines = append(s.State.Timelines, raftfsm.Timeline{ID: 2, Member: "n3"})
			s.Server.Answers = false
			win(s)
			s.commit()
			s.expect("waits for PostgreSQL to start")
			s.Server.Answers = true
		}, "promotes", does("promote onto 3")},
		{"it records where the timeline began", "n2", func(s *scene) {
			win(s)
			s.commit()
			s.becomePrimary()
			s.Data.Position, s.Data.History, s.Data.Checkpoint = at(2, tip+8), wal.History{at(1, 0), at(2, tip)}, at(2, tip)
			s.decide()
			s.commit()
			s.check("the history is recorded", s.State.Primary.History.Current() == 2 && s.State.Events[0].Kind == "failover")
		}, "holds the lease", nil},
		{"it first streams from a standby that is ahead", "n2", func(s *scene) {
			n3Ahead(s)
			s.decide()
			s.check("n3 is the upstream", s.plan.Setup.Upstream.ID == "n3")
		}, "first streams the WAL that n3 has", nil},
		{"and yields if that gets nowhere", "n2", func(s *scene) {
			n3Ahead(s)
			s.pass(catchUpTimeout)
		}, "n3 has more WAL", does("stop immediate")},
		{"but not to one that cannot lead", "n2", func(s *scene) {
			s.tag("n3", func(t *config.Tags) { t.NoFailover = true })
			n3Ahead(s)
			s.pass(catchUpTimeout)
		}, "records itself", does("propose Promote")},
		{"a server that aims for an abandoned timeline is restarted first", "n2", func(s *scene) {
			s.Data.Announced = []uint32{2}
			win(s)
			s.expect("restarting", "stop fast")
			s.serverDown("")
			s.decide()
			s.check("it is pinned to its own", s.plan.Actions[0] == Start{OwnTimeline: true})
		}, "", does("start standby")},
		{"a replay that advances is not given up on", "n2", func(s *scene) {
			win(s)
			s.commit()
			for range 5 {
				s.Server.Replayed++
				s.pass(20 * time.Second)
			}
		}, "promotes", does("promote onto 2")},
		{"the old timeline is not recorded as the new one", "n2", func(s *scene) {
			win(s)
			s.commit()
			s.becomePrimary()
		}, "holds the lease", nil},
		{"a holder without acks gives up", "n2", func(s *scene) {
			s.primaryDies()
			s.commit()
			s.pass(3 * ttl)
			s.check("it no longer beats", s.plan.Hold == nil)
		}, "did not ack", does("forget")},
	})
}
