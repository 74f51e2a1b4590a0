package ha

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/raftfsm"
)

func TestOrderedSwitchover(t *testing.T) {
	order := func(s *scene, at time.Time) {
		s.State.Transfer = raftfsm.Transfer{ID: 7, From: "n1", Candidate: "n3", At: at}
	}
	stopped := func(s *scene) {
		order(s, time.Time{})
		s.Jobs[JobCheckpoint] = Job{Began: s.Now}
		s.decide()
		s.serverDown("")
	}
	play(t, []scenario{
		{"it goes to the candidate", "n1", func(s *scene) { order(s, time.Time{}) }, "hand over to n3", does("checkpoint")},
		{"a scheduled one waits for its time", "n1", func(s *scene) { order(s, s.Wall.Add(time.Hour)) }, "holds the lease", nil},
		{"and for the end of a pause", "n1", func(s *scene) {
			s.pause()
			order(s, s.Wall.Add(time.Hour))
			s.Wall = s.Wall.Add(2 * time.Hour)
		}, "holds the lease", nil},
		{"a shutdown that hangs after its checkpoint is cut short", "n1", func(s *scene) {
			order(s, time.Time{})
			s.Jobs[JobCheckpoint] = Job{Began: s.Now}
			s.decide()
			s.Server.Stopping, s.Data.Clean = true, true
			s.pass(time.Second)
		}, "stops PostgreSQL", does("stop immediate")},
		{"a clogged third standby is cut off before the stop", "n1", func(s *scene) {
			order(s, time.Time{})
			s.Jobs[JobCheckpoint] = Job{Began: s.Now}
			s.Server.Standbys = []facts.Standby{{Name: "n2", Flushed: tip - 1<<20}, {Name: "n3", Flushed: tip - 1<<20}}
			s.decide()
			s.check("only n2", slices.Equal(s.plan.Actions[0].(Disconnect).Names, []string{"n2"}))
		}, "stops PostgreSQL", does("disconnect", "stop fast")},
		{"a candidate lost during the checkpoint costs no connection", "n1", func(s *scene) {
			order(s, time.Time{})
			s.silent["n3"] = true
			s.pass(ttl)
			s.Jobs[JobCheckpoint] = Job{Began: s.Now}
			s.decide()
		}, "holds the lease", does("propose EndTransfer")},
		{"a cancel counts until the release", "n1", func(s *scene) {
			stopped(s)
			s.State.Transfer = raftfsm.Transfer{}
		}, "in place", does("start writable")},
		{"an agent stopped halfway lets nobody lead without the last WAL", "n1", func(s *scene) {
			stopped(s)
			s.Stopping = true
			s.Data.Position.LSN += 8
			s.pass(lastWALTimeout)
			s.forgets()
			s.commit()
			s.check("n3 is barred", s.State.MayLead("n3", at(1, tip)) != nil)
		}, "", does("exit")},
		{"it gets one try, also in pause", "n1", func(s *scene) {
			s.pause()
			stopped(s)
			s.pass(0)
			s.forgets()
			s.commit()
			s.check("it has been tried", s.State.Transfer.Tried)
			s.apply(raftfsm.EndTransfer{ID: 7})
			s.silent["n3"] = true
			s.pass(ttl)
			s.wins()
		}, "holds the lease, and starts PostgreSQL", does("start writable")},
		{"an order for the primary itself is cleared", "n1", func(s *scene) {
			s.State.Transfer = raftfsm.Transfer{ID: 7, From: "n1", Candidate: "n1", Failover: true}
			s.decide()
			s.commit()
			s.check("it is gone", s.State.Transfer.ID == 0)
		}, "holds the lease", nil},
		{"one whose primary died first does not block the synchronous standby", "n2", func(s *scene) {
			s.synchronous(config.SyncOn, "n2")
			s.State.Transfer = raftfsm.Transfer{ID: 7, From: "n1", Candidate: "n3", Failover: true}
			s.Raft.Peers = map[string]bool{"n1": true, "n2": true, "n3": true}
			s.primaryDies()
			s.pass(ttl)
			s.commit()
		}, "takes the lock", does("propose TakeLock")},
		{"one that fails is called off, and the primary serves again", "n1", func(s *scene) {
			order(s, time.Time{})
			s.Jobs[JobCheckpoint] = Job{Began: s.Now}
			s.decide()
			s.Data.Position.LSN += 8
			s.serverDown("")
			s.pass(lastWALTimeout)
		}, "in place", does("propose EndTransfer", "start writable")},
	})
}

func TestTransferChecks(t *testing.T) {
	switchover, failover := raftfsm.Transfer{}, raftfsm.Transfer{Failover: true}
	forced := raftfsm.Transfer{Failover: true, Force: true}
	syncDeath := func(s *scene) {
		s.synchronous(config.SyncOn, "n2")
		s.primaryDies()
	}
	for _, row := range []struct {
		name      string
		story     func(*scene)
		candidate string
		asked     raftfsm.Transfer
		want      string
	}{
		{"to the primary", func(*scene) {}, "n1", switchover, "the primary already"},
		{"by default to the synchronous standby", func(s *scene) { s.synchronous(config.SyncOn, "n3") }, "", switchover, "role to n3"},
		{"or to any healthy one", func(s *scene) { s.synchronous(config.SyncOn, "n2") }, "n3", switchover, "role to n3"},
		{"not to one that lags", func(s *scene) { s.peer("n3", func(r *Report) { r.Lag = 1 << 30 }) }, "n3", switchover, "refused: cannot switch over: n3 is 1 GB behind"},
		{"not without a primary", (*scene).primaryDies, "n3", switchover, "refused: there is no primary"},
		{"not in pause beside an unfenced member that is away", func(s *scene) {
			s.pause()
			s.silent["n3"] = true
			s.pass(ttl)
		}, "n2", switchover, "n3 is unfenced and not reachable"},
		{"a failover in asynchronous mode names the loss", (*scene).primaryDies, "n3", failover, "refused: commits may be lost"},
		{"as does one to a standby outside the record", syncDeath, "n3", failover, "n3 is not a synchronous standby"},
		{"which force accepts", syncDeath, "n3", forced, "n3 will become the primary, and commits may be lost"},
		{"as does one past a primary that wrote again after its release", func(s *scene) {
			s.pause()
			s.State.Lock.Holder, s.State.Lock.Handover.Position = "", at(1, tip)
			s.peer("n1", func(r *Report) { r.Serving, r.State, r.Position.LSN = false, StateStopped, tip+8 })
		}, "n3", failover, "n1 has written more since"},
		{"the synchronous standby needs no force", syncDeath, "n2", failover, "It has every acknowledged commit"},
	} {
		s := newScene(t, "n2")
		row.story(s)
		_, got, err := PlanTransfer(s.Observation, s.plan.Report, row.candidate, row.asked)
		if err != nil {
			got = "refused: " + err.Error()
		}
		if !strings.Contains(got, row.want) {
			t.Errorf("%s: got %q, want %q", row.name, got, row.want)
		}
	}
}

func TestRollingRestartOrder(t *testing.T) {
	for want, limits := range map[string][]int{
		"n2 n3 n1(switchover)":         {1, 0},
		"n1 n2(after) n3(after)":       {-1},
		"n2 n3 n1 n2(after) n3(after)": {-1, 1},
	} {
		s := newScene(t, "n2")
		for _, limit := range limits {
			s.peer("n1", func(r *Report) { r.Pending = append(r.Pending, Pending{Limit: limit}) })
		}
		steps, err := PlanRestart(s.Observation, s.plan.Report, nil, false, true)
		var got []string
		for _, step := range steps {
			got = append(got, fmt.Sprint(step.Member.Name, map[bool]string{true: "(switchover)"}[step.SwitchOver], map[bool]string{true: "(after)"}[step.AfterPrimary]))
		}
		if err != nil || strings.Join(got, " ") != want {
			t.Errorf("limits %v: got %v and %v, want %s", limits, got, err, want)
		}
	}
}

func TestARollingRestartInPauseDoesNotSwitchOver(t *testing.T) {
	s := newScene(t, "n2")
	s.pause()
	steps, err := PlanRestart(s.Observation, s.plan.Report, nil, false, true)
	s.check("the primary restarts in place", err == nil && len(steps) == 3 && !steps[2].SwitchOver)
}

func TestARestartEndsWhenThePrimarySeesTheStandby(t *testing.T) {
	s := newScene(t, "n2")
	for _, followers := range [][]string{{"n3"}, {"n2", "n3"}} {
		s.peer("n1", func(r *Report) { r.Followers = followers })
		pending, err := RestartPending(s.Observation, s.plan.Report)
		s.check(fmt.Sprint("with the followers ", followers), err == nil && (pending == "") == (len(followers) == 2))
	}
}

func TestSettingsOnTheServer(t *testing.T) {
	play(t, []scenario{
		{"a standby below the primary's limits restarts", "n2", func(s *scene) {
			s.Server.Limits, s.Data.Limits = facts.Limits{"max_connections": 100}, facts.Limits{"max_connections": 200}
		}, "max_connections is below", does("stop fast")},
		{"a start that fails on new settings falls back", "n2", func(s *scene) {
			s.Server.Run, s.Jobs[JobStart] = 2, Job{Began: s.Now}
			s.serverDown("exited with status 1")
			s.Server.CanFallBack = true
			s.pass(time.Second)
			s.check("it falls back", s.plan.Setup.FallBack)
			s.State.SettingsVersion++
			s.decide()
			s.check("newer settings get their chance", !s.plan.Setup.FallBack)
		}, "", does("start standby")},
	})
}
