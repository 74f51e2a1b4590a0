package ha

import (
	"testing"
	"time"

	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/raftfsm"
)

func TestLeading(t *testing.T) {
	crashAhead := func(s *scene) {
		s.Data.Position.LSN += 8
		s.serverDown("was killed by SIGKILL")
		s.pass(settleTime)
	}
	play(t, []scenario{
		{"a new agent resumes from its guard, with no quorum", "n1", func(s *scene) {
			s.memory, s.Process, s.Raft.Leader = Memory{}, "another process", ""
			s.decide()
			s.check("it beats", s.plan.Hold != nil)
		}, "holds the lease", nil},
		{"without its guard it neither resumes nor releases", "n1", func(s *scene) {
			s.restartAgent()
			s.serverDown("exited")
			s.pass(ttl / 2)
			s.check("it does not beat", s.plan.Hold == nil)
		}, "starts PostgreSQL as a standby", does("start standby")},
		{"a writable server without a lease is stopped", "n1", (*scene).restartAgent, "writable without the lease", does("stop immediate")},
		{"a newer lock ends the tenure", "n1", func(s *scene) { s.State.Lock.Epoch, s.State.Lock.Holder = 2, "n2" },
			"another member took the lock", does("stop immediate")},
		{"a fenced holder stops beating, and releases", "n1", func(s *scene) {
			s.serverDown("")
			s.Data.Clean, s.Lease = false, Lease{Ended: 1}
			s.decide()
			s.check("it does not beat", s.plan.Hold == nil)
		}, "", does("propose Release")},
		{"there is no release while a process is left", "n1", func(s *scene) { s.Lease = Lease{} }, "its guard died", does("stop immediate")},
		{"a crash fails over at once if a standby has all the WAL", "n1", func(s *scene) {
			s.serverDown("was killed by SIGKILL")
			s.pass(0)
			s.expect("SIGKILL", "forget")
			s.forgets()
			s.commit()
			s.check("the successor must have it all", s.State.Lock.Handover.Position == at(1, tip))
		}, "waits for n2", does("start standby")},
		{"otherwise it restarts in place", "n1", crashAhead, "restarts PostgreSQL in place", does("start writable")},
		{"as it does without a quorum", "n1", func(s *scene) {
			s.Raft.Leader = ""
			s.serverDown("exited")
			s.pass(settleTime)
		}, "in place", does("start writable")},
		{"repeated crashes fail over", "n1", func(s *scene) {
			for range maxCrashes {
				s.Server = Server{Up: true, Run: s.Server.Run + 1, Seen: true, Answers: true}
				s.becomePrimary()
				s.decide()
				crashAhead(s)
			}
		}, "3 crashes", does("forget")},
		{"so does a restart that takes too long", "n1", func(s *scene) {
			crashAhead(s)
			s.Server = Server{Up: true, Run: 2, Seen: true}
			s.pass(30 * time.Second)
		}, "did not take writes within 30s", does("stop immediate")},
		{"unless nobody could take over", "n1", func(s *scene) {
			s.silent["n2"], s.silent["n3"] = true, true
			crashAhead(s)
			s.Server = Server{Up: true, Run: 2, Seen: true}
			s.pass(time.Hour)
		}, "in place", nil},
		{"or only one that has given up before", "n1", func(s *scene) {
			s.State.Lock.PassedOver = []string{"n2", "n3"}
			crashAhead(s)
			s.Server = Server{Up: true, Run: 2, Seen: true}
			s.pass(time.Hour)
		}, "in place", nil},
		{"a crash waits for the standbys' reports, which look far behind under load", "n1", func(s *scene) {
			s.Data.Position.LSN += 1 << 30
			s.serverDown("exited")
			s.decide()
			s.expect("")
			s.peer("n2", func(r *Report) { r.Position = s.Data.Position })
			s.decide()
		}, "exited", does("forget")},
		{"primary_start_timeout 0 is for crashes alone", "n1", func(s *scene) {
			s.State.Settings.PrimaryStartTimeout, s.Server.Seen = 0, false
			s.pass(time.Second)
		}, "holds the lease", nil},
		{"a hung disk ends the tenure", "n1", func(s *scene) {
			s.silent["disk"] = true
			s.pass(30 * time.Second)
		}, "its storage does not answer", does("stop immediate")},
		{"a busy server does not", "n1", func(s *scene) {
			s.Server.Problem = "too many clients"
			s.pass(time.Hour)
		}, "holds the lease", nil},
		{"an idle primary writes nothing to Raft", "n1", func(s *scene) { s.pass(time.Hour) }, "holds the lease", nil},
		{"a busy one records its position now and then", "n1", func(s *scene) {
			s.Data.Position.LSN += 8
			s.pass(progressInterval - 1)
			s.expect("holds the lease")
			s.pass(1)
		}, "holds the lease", does("propose Progress")},
	})
}

func TestElectorateChange(t *testing.T) {
	// n4 has become a Raft voter, and the given members ack.
	grow := func(s *scene, acking ...string) {
		s.addMember("n4", false).Voter = true
		s.Lease.Acks = lease.NewHolder("n1", process, s.plan.Hold.Terms, true)
		beat := s.Lease.Acks.Beat(s.Now, s.Data.Position)
		for _, id := range acking {
			s.Lease.Acks.Receive(id, lease.Ack{Token: beat.Token, TTL: ttl})
		}
		s.decide()
	}
	play(t, []scenario{
		{"it is proposed only once the guard covers both", "n1", func(s *scene) {
			grow(s, "n1", "n2")
			s.pass(0)
			s.expect("holds the lease")
			s.Lease.Tenure = *s.plan.Hold
		}, "holds the lease", does("propose SetElectorate")},
		{"both stay in force until the revision has risen", "n1", func(s *scene) {
			grow(s, "n1", "n2")
			s.Lease.Tenure = *s.plan.Hold
			s.pass(time.Minute)
			s.check("both are in force", s.plan.Hold.Next != nil && len(s.plan.Hold.Electorate.Voters) == 3)
			s.commit()
			s.check("the new one is in force", s.plan.Hold.Next == nil && len(s.plan.Hold.Electorate.Voters) == 4)
		}, "holds the lease", nil},
		{"it waits if the new one would give no lease", "n1", func(s *scene) {
			grow(s, "n1")
			s.check("nothing is pending", s.plan.Hold.Next == nil)
		}, "holds the lease", nil},
	})
}

func TestHandover(t *testing.T) {
	shutDown := func(s *scene) {
		s.decide()
		s.expect("to hand over to n2", "checkpoint")
		s.Jobs[JobCheckpoint] = Job{Began: s.Now, Ended: s.Now}
		s.decide()
		s.expect("stops PostgreSQL", "stop fast")
		s.Data.Position.LSN += 100
		s.serverDown("")
	}
	play(t, []scenario{
		{"it releases only once the candidate has the shutdown checkpoint", "n1", func(s *scene) {
			s.Stopping = true
			shutDown(s)
			s.decide()
			s.expect("waits for n2 to have the shutdown checkpoint")
			s.peer("n2", func(r *Report) { r.Position = s.Data.Position })
			s.pass(0)
			s.forgets()
			s.commit()
			s.check("it names both", s.State.Lock.Handover == raftfsm.Handover{
				Candidate: "n2", Position: s.Data.Position, Planned: true, Cause: "its agent is stopping",
			})
			s.pass(ttl + 2*time.Second)
		}, "", does("exit")},
		{"a leaver serves again if the candidate does not get it", "n1", func(s *scene) {
			s.record("n1").Leaving = true
			shutDown(s)
			s.pass(lastWALTimeout)
		}, "in place", does("start writable")},
		{"a write load does not rule the candidate out", "n1", func(s *scene) {
			s.Data.Position.LSN += 1 << 30
			s.Stopping = true
		}, "to hand over to n2", does("checkpoint")},
		{"with no candidate a stopping agent just stops the server", "n1", func(s *scene) {
			s.silent["n2"], s.silent["n3"] = true, true
			s.pass(ttl)
			s.Stopping = true
		}, "stops PostgreSQL", does("stop fast")},
	})
}
