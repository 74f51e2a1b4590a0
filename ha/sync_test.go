package ha

import (
	"slices"
	"testing"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/raftfsm"
)

// synchronous puts the scene in a mode, with the given standbys confirmed.
func (s *scene) synchronous(mode config.SyncMode, standbys ...string) {
	s.State.Settings.SynchronousMode = mode
	rule := raftfsm.Rule{Standbys: standbys, Count: min(len(standbys), 1), Quorum: mode == config.SyncQuorum}
	s.State.Sync = raftfsm.Sync{Standbys: standbys, Count: rule.Count, Rule: rule, Confirmed: true, Waits: rule.Count > 0}
	s.Server.SyncNames = s.syncNames()
	if s.Server.Primary {
		s.Server.Standbys = []facts.Standby{{Name: "n2", Streaming: true, Flushed: tip}, {Name: "n3", Streaming: true, Flushed: tip}}
	}
}

// requires commits the proposed rule, and checks what the server is then told.
func (s *scene) requires(names string) {
	s.t.Helper()
	s.decide()
	s.commit()
	if got := *s.plan.Setup.SyncNames; got != names {
		s.t.Fatalf("synchronous_standby_names is %q, want %q", got, names)
	}
}

func TestSynchronousSet(t *testing.T) {
	const on, quorum = config.SyncOn, config.SyncQuorum
	lose := func(s *scene, ids ...string) {
		for _, id := range ids {
			s.silent[id] = true
		}
		s.pass(ttl / 2)
		s.pass(ttl / 2)
	}
	play(t, []scenario{
		{"a standby is recorded only after the reload, the barrier and its catch-up", "n1", func(s *scene) {
			s.synchronous(on)
			s.requires(`FIRST 1 ("n2")`)
			s.expect("")
			s.Server.SyncNames = *s.plan.Setup.SyncNames
			s.decide()
			s.expect("", "barrier")
			barrier := s.plan.Actions[0].(Barrier)
			s.check("an empty list takes a checkpoint", barrier.Checkpoint)
			s.Jobs[JobBarrier] = Job{Key: barrier.Key, LSN: tip + 8}
			s.decide()
			s.expect("")
			s.check("it is not recorded yet", len(s.State.Sync.Standbys) == 0)
			s.Server.Standbys[0].Flushed = tip + 8
		}, "", does("propose Confirm")},
		{"the one in place is kept, whatever the priorities", "n1", func(s *scene) {
			s.synchronous(on, "n2")
			s.tag("n3", func(t *config.Tags) { t.SyncPriority = 9 })
			s.pass(time.Hour)
		}, "", nil},
		{"another zone comes before priority", "n1", func(s *scene) {
			s.synchronous(on)
			s.tag("n2", func(t *config.Tags) { t.SyncPriority = 9 })
			s.tag("n3", func(t *config.Tags) { t.Zone = "b" })
			s.requires(`FIRST 1 ("n3")`)
		}, "", nil},
		{"nosync and nofailover are never picked", "n1", func(s *scene) {
			s.synchronous(on)
			s.tag("n2", func(t *config.Tags) { t.NoSync = true })
			s.tag("n3", func(t *config.Tags) { t.NoFailover = true })
		}, "", nil},
		{"a dead one leaves the record before the server's list", "n1", func(s *scene) {
			s.synchronous(on, "n2")
			lose(s, "n2")
			s.check("the server still waits for it", *s.plan.Setup.SyncNames == `FIRST 1 ("n2")`)
			s.requires(`FIRST 1 ("n3")`)
			s.check("nobody is recorded", len(s.State.Sync.Standbys) == 0)
		}, "", nil},
		{"one that stops confirming is replaced", "n1", func(s *scene) {
			s.synchronous(on, "n2")
			s.Data.Position.LSN, s.Server.Standbys[1].Flushed = tip+8, tip+8
			s.pass(ttl)
			s.requires(`FIRST 1 ("n3")`)
		}, "", nil},
		{"with none left the primary carries on alone", "n1", func(s *scene) {
			s.synchronous(on, "n2")
			lose(s, "n2", "n3")
			s.requires("")
		}, "", nil},
		{"in strict mode it goes on waiting", "n1", func(s *scene) {
			s.State.Settings.SynchronousModeStrict = true
			s.synchronous(on, "n2")
			lose(s, "n2", "n3")
		}, "", nil},
		{"and waits for nobody rather than not at all", "n1", func(s *scene) {
			s.State.Settings.SynchronousModeStrict = true
			s.synchronous(on, "n2")
			lose(s, "n3")
			s.record("n2").Tags.NoSync = true
			s.requires(nobody)
		}, "", nil},
		{"a quorum standby leaves the server's list before the record", "n1", func(s *scene) {
			s.synchronous(quorum, "n2", "n3")
			lose(s, "n3")
			s.requires(`ANY 1 ("n2")`)
			s.check("both are recorded", slices.Equal(s.State.Sync.Standbys, []string{"n2", "n3"}))
		}, "", nil},
		{"a list changed behind pgha's back voids the record", "n1", func(s *scene) {
			s.synchronous(on, "n2")
			s.Server.SyncNames = ""
			s.requires(`FIRST 1 ("n2")`)
			s.check("nobody is recorded", len(s.State.Sync.Standbys) == 0)
		}, "", nil},
		{"so does a stranger under a standby's name, which takes that one out of the list", "n1", func(s *scene) {
			s.synchronous(quorum, "n2", "n3")
			s.Server.Strangers = []string{"N2"}
			s.requires(`ANY 1 ("n3")`)
			s.check("nobody is recorded", len(s.State.Sync.Standbys) == 0)
		}, "", nil},
		{"a stopping standby waits for its release", "n2", func(s *scene) {
			s.synchronous(on, "n2")
			s.Stopping = true
			s.decide()
			s.expect("to release it")
			s.State.Sync = raftfsm.Sync{Required: 9}
			s.peer("n1", func(r *Report) { r.Rule = 9 })
		}, "stops PostgreSQL", does("stop fast")},
		{"a crash fails over without waiting for the last WAL", "n1", func(s *scene) {
			s.synchronous(on, "n3")
			s.Data.Position.LSN += 8
			s.serverDown("was killed by SIGKILL")
			s.decide()
		}, "SIGKILL", does("forget")},
	})
}

func TestSynchronousElection(t *testing.T) {
	inQuorum := func(s *scene) {
		s.synchronous(config.SyncQuorum, "n2", "n3")
		s.primaryDies()
	}
	play(t, []scenario{
		{"a standby outside the record is not promoted", "n2", func(s *scene) {
			s.synchronous(config.SyncOn)
			s.primaryDies()
		}, "n2 is not a synchronous standby", nil},
		{"the recorded one is, however far behind the last beat", "n3", func(s *scene) {
			s.synchronous(config.SyncOn, "n3")
			s.Heard.Position = at(1, tip+1<<30)
			s.primaryDies()
		}, "takes the lock", does("propose TakeLock")},
		{"its first commits wait for a reachable standby", "n2", func(s *scene) {
			s.synchronous(config.SyncOn, "n2")
			s.primaryDies()
			s.wins()
			s.requires(`FIRST 1 ("n3")`)
		}, "promotes", does("promote onto 2")},
		{"a quorum standby alone may lack commits", "n2", func(s *scene) {
			s.peer("n3", func(r *Report) { r.Unfit = "has no usable data" })
			inQuorum(s)
		}, "may lack commits that only n3 has", nil},
		{"the holder needs the other's final position", "n2", func(s *scene) {
			inQuorum(s)
			s.wins()
			s.expect("waits for the final WAL position of n3")
			s.peer("n3", func(r *Report) { r.Detached = true })
			s.decide()
			s.expect("waits for the final WAL position of n3")
			s.peer("n3", func(r *Report) { r.Epoch = 2 })
		}, "records itself", does("propose Promote")},
		{"which that one gives only once nothing can receive", "n3", func(s *scene) {
			inQuorum(s)
			s.State.Lock.Holder, s.State.Lock.Epoch, s.Server.Receiving = "n2", 2, true
			s.pass(time.Millisecond)
			s.check("it detaches", s.plan.Setup.Upstream.ID == "" && !s.plan.Report.Detached)
			s.Server.Receiving = false
			s.decide()
			s.check("it says so", s.plan.Report.Detached)
		}, "stops streaming", nil},
	})
}

func TestTheListIsInTheOrderOfNamesAndNotOfIDs(t *testing.T) {
	s := newScene(t, "n1")
	s.record("n2").Name = "z"
	s.synchronous(config.SyncQuorum, "n2", "n3")
	s.check("it is sorted", s.syncNames() == `ANY 1 ("n3","z")`)
}
