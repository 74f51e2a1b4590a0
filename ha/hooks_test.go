package ha

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

func (s *scene) setHooks(names ...config.HookName) {
	s.Hooks = config.Hooks{}
	for _, name := range names {
		s.Hooks[name] = config.Hook{Command: []string{"hook"}, Timeout: time.Hour}
	}
}

// runsHooks decides, starts and ends hooks as the plan says, and checks which.
func (s *scene) runsHooks(want ...string) (env []string) {
	s.t.Helper()
	s.Now++
	s.decide()
	return s.ranHooks(want...)
}

// ranHooks is runsHooks for the last plan.
func (s *scene) ranHooks(want ...string) (env []string) {
	s.t.Helper()
	var got []string
	for _, action := range s.plan.Actions {
		switch a := action.(type) {
		case RunHook:
			s.Jobs[a.Lane], env = Job{Running: true, Key: a.Key, Began: s.Now}, a.Env
			if len(a.Args) == 0 {
				a.Args = []string{string(a.Name)}
			}
			got = append(got, strings.Join(a.Args, " "))
		case EndHook:
			s.hookEnds(a.Lane, "was ended")
			got = append(got, "end "+string(a.Lane))
		}
	}
	if !slices.Equal(got, want) {
		s.t.Fatalf("got the hooks %q, want %q; the plan is %+v", got, want, s.plan)
	}
	return env
}

func (s *scene) hookEnds(lane JobKind, failure string) {
	s.Jobs[lane] = Job{Key: s.Jobs[lane].Key, Began: s.Jobs[lane].Began, Ended: s.Now, Err: failure}
}

func (s *scene) serverUp(primary bool) {
	s.Server = Server{Up: true, Run: s.Server.Run + 1, Seen: true, Answers: true}
	s.Server.Primary = primary
	s.Data.Standby, s.Data.RanAsPrimary, s.Data.Clean = !primary, false, false
}

func (s *scene) losesLease() { s.Lease = Lease{Ended: s.State.Lock.Epoch} }

func (s *scene) orders(t raftfsm.Transfer) {
	s.apply(raftfsm.OrderTransfer{Expect: raftfsm.Expect{Revision: s.State.Revision}, Transfer: t})
}

// checkpoints has a primary ask for a checkpoint, and get it.
func (s *scene) checkpoints() {
	s.t.Helper()
	s.runsHooks()
	s.expect("makes a checkpoint", "checkpoint")
	s.Jobs[JobCheckpoint] = Job{Began: s.Now, Ended: s.Now}
}

func (s *scene) exits() bool { return slices.Contains(s.plan.Actions, Action(Exit{})) }

type story struct {
	name, self string
	tell       func(*scene)
}

func playWithHooks(t *testing.T, hooks []config.HookName, stories []story) {
	for _, row := range stories {
		t.Run(row.name, func(t *testing.T) {
			s := newScene(t, row.self)
			s.setHooks(hooks...)
			s.State.Settings.UseSlots, s.Server.Slots = false, nil
			s.runsHooks()
			row.tell(s)
		})
	}
}

func TestCallbacks(t *testing.T) {
	playWithHooks(t, config.HookNames[:5], []story{
		{"a new agent tells of a running server once", "n1", func(s *scene) {
			s.memory = Memory{}
			s.runsHooks("on_start primary main")
			s.runsHooks()
		}},
		{"a clone is silent until its server answers", "n2", func(s *scene) {
			s.serverDown("")
			s.memory, s.Jobs[JobClone] = Memory{}, Job{Running: true}
			s.runsHooks()
			delete(s.Jobs, JobClone)
			s.serverUp(false)
			s.Server.Answers = false
			s.runsHooks()
			s.Server.Answers = true
			s.runsHooks("on_start replica main")
		}},
		{"a promotion is told once the server takes writes", "n2", func(s *scene) {
			s.primaryDies()
			s.wins()
			s.commit()
			s.runsHooks()
			s.becomePrimary()
			s.runsHooks("on_role_change primary main")
		}},
		{"a fence is told before the server is gone, and the role change replaces the start", "n1", func(s *scene) {
			s.losesLease()
			s.runsHooks("on_stop primary main")
			s.expect("lease ran out", "runhook", "stop immediate")
			s.serverDown("")
			s.runsHooks()
			s.serverUp(false)
			s.runsHooks("on_role_change replica main")
		}},
		{"without on_stop a fence is a role change", "n1", func(s *scene) {
			s.setHooks(config.OnRoleChange)
			s.losesLease()
			s.runsHooks("on_role_change demoted main")
			s.serverDown("")
			s.runsHooks()
			s.serverUp(false)
			s.runsHooks("on_role_change replica main")
		}},
		{"a callback for the primary ends with the lease, even if none follows", "n1", func(s *scene) {
			s.setHooks(config.OnStart)
			s.memory = Memory{}
			s.runsHooks("on_start primary main")
			s.losesLease()
			s.runsHooks("end callback")
		}},
		{"a new agent tells of a fence that it missed", "n1", func(s *scene) {
			s.serverDown("was fenced")
			s.restartAgent()
			s.runsHooks("on_stop primary main")
			s.runsHooks()
		}},
		{"but not of a clean stop", "n1", func(s *scene) {
			s.serverDown("")
			s.restartAgent()
			s.runsHooks()
		}},
		{"a writer without the lease is never called the primary", "n2", func(s *scene) {
			s.Server.Primary, s.Data.Standby = true, false
			s.runsHooks()
			s.serverDown("")
			s.Server.Seen, s.Stopping = false, true
			s.runsHooks("on_stop replica main")
		}},
		{"in pause a primary that loses the lock runs on, demoted", "n1", func(s *scene) {
			s.pause()
			s.runsHooks()
			s.Lease.Tenure.Unfenced = true
			s.n2Serves()
			s.runsHooks("on_role_change demoted main")
			s.runsHooks()
		}},
		{"a crash is a stop and a start", "n2", func(s *scene) {
			s.serverDown("was killed")
			s.runsHooks("on_stop replica main")
			s.serverUp(false)
			s.runsHooks("on_start replica main")
		}},
		{"a restart is one call", "n1", func(s *scene) {
			s.Request = RequestRestart
			s.checkpoints()
			s.runsHooks()
			s.serverDown("")
			s.runsHooks()
			s.Request = ""
			s.runsHooks()
			s.serverUp(true)
			s.runsHooks("on_restart primary main")
		}},
		{"a restart that fails is a stop", "n2", func(s *scene) {
			s.serverDown("")
			s.runsHooks()
			s.Jobs[JobStart] = Job{Began: s.Now, Err: "no"}
			s.runsHooks("on_stop replica main")
		}},
		{"a rewind is a stop and a start", "n3", func(s *scene) {
			s.n2Serves()
			s.Data.Position = at(1, tip+50)
			s.runsHooks()
			s.serverDown("")
			s.runsHooks("on_stop replica main")
			s.expect("rewinds", "runhook", "rewind to "+tip.String())
			s.Data.Position = at(1, tip)
			s.serverUp(false)
			s.runsHooks("on_start replica main")
		}},
		{"a reload and new settings each call on_reload, in a lane of its own", "n2", func(s *scene) {
			s.Reloads++
			s.runsHooks("on_reload replica main")
			s.runsHooks()
			s.Server.Settings++
			s.runsHooks("on_reload replica main")
			s.check("the other lane is idle", !s.Jobs[JobCallback].Running)
		}},
		{"an agent exits only after on_stop", "n2", func(s *scene) {
			s.Stopping = true
			s.runsHooks()
			s.serverDown("")
			s.runsHooks("on_stop replica main")
			s.expect("waits for its on_stop hook", "runhook")
			s.pass(time.Minute)
			s.expect("has waited 1m0s")
			s.hookEnds(JobCallback, "did not finish")
			s.runsHooks()
			s.check("it exits", s.exits())
		}},
		{"an agent that leaves its server running says nothing", "n2", func(s *scene) {
			s.pause()
			s.Stopping = true
			s.runsHooks()
			s.check("it exits", s.exits())
		}},
	})
}

func TestBeforeStop(t *testing.T) {
	handsOver := func(s *scene) {
		s.orders(raftfsm.Transfer{Candidate: "n2"})
		s.checkpoints()
		env := s.runsHooks("before_stop")
		s.check("it is told the role", slices.Equal(env, []string{"PGHA_ROLE=primary"}))
	}
	playWithHooks(t, []config.HookName{config.BeforeStop}, []story{
		{"follows the checkpoint, keeps the lease, and cannot veto", "n1", func(s *scene) {
			handsOver(s)
			s.pass(2 * stopTimeout)
			s.expect("for its before_stop hook")
			s.check("it serves", s.plan.Hold != nil && s.plan.Report.Serving)
			s.hookEnds(JobBeforeStop, "exited with status 1")
			s.runsHooks()
			s.expect("stops PostgreSQL", "stop fast")
		}},
		{"does not delay a fence", "n1", func(s *scene) {
			handsOver(s)
			s.losesLease()
			s.runsHooks()
			s.expect("lease ran out", "stop immediate")
			s.Server.Stopping = true
			s.runsHooks("end before_stop")
		}},
		{"ends with a switchover whose candidate has gone meanwhile", "n1", func(s *scene) {
			handsOver(s)
			s.silent["n2"] = true
			s.Now = s.Now.Add(ttl)
			s.runsHooks()
			s.Now = s.Now.Add(time.Second)
			s.runsHooks("end before_stop")
			s.check("it serves", s.plan.Report.Serving)
		}},
		{"runs before each restart", "n2", func(s *scene) {
			s.Request = RequestRestart
			for range 2 {
				s.runsHooks("before_stop")
				s.expect("waits for its before_stop hook", "runhook")
				s.hookEnds(JobBeforeStop, "")
				s.runsHooks()
				s.expect("restarts", "stop fast")
				s.serverUp(false)
			}
		}},
		{"runs when the agent stops", "n2", func(s *scene) {
			s.Stopping = true
			s.runsHooks("before_stop")
			s.expect("waits for its before_stop hook", "runhook")
		}},
		{"but not for a server that never answered", "n2", func(s *scene) {
			s.serverUp(false)
			s.Stopping, s.Server.Answers = true, false
			s.runsHooks()
			s.expect("stops", "stop fast")
		}},
	})
}

func TestPrePromote(t *testing.T) {
	asks := func(s *scene, facts ...string) {
		s.t.Helper()
		s.wins()
		env := s.ranHooks("pre_promote")
		s.expect("waits for its pre_promote hook", "runhook")
		for _, fact := range facts {
			s.check(fact+" is in "+strings.Join(env, " "), slices.Contains(env, fact))
		}
	}
	failsOver := func(s *scene) {
		s.primaryDies()
		asks(s, "PGHA_OLD_PRIMARY=n1", "PGHA_OLD_PRIMARY_HOST=n1", "PGHA_CLEAN_HANDOVER=false", "PGHA_FORCED=false", "PGHA_EPOCH=2")
	}
	releases := func(s *scene) {
		s.serverDown("")
		s.forgets()
		s.commit()
		s.serverUp(false)
	}
	vetoes := func(s *scene) {
		s.hookEnds(JobPrePromote, "exited with status 1 (no power switch)")
		s.runsHooks()
		if s.State.Transfer.ID != 0 {
			s.commit()
			s.check("the order ends with the cause", s.State.Transfer.ID == 0 && strings.Contains(s.State.CalledOff.Cause, "no power switch"))
		}
		s.expect("giving up the lock: its pre_promote hook exited with status 1")
		releases(s)
		s.decide()
	}
	alone := func(s *scene) { s.tag("n3", func(tags *config.Tags) { tags.NoFailover = true }) }
	playWithHooks(t, []config.HookName{config.PrePromote}, []story{
		{"may be slow, and comes before the record", "n2", func(s *scene) {
			failsOver(s)
			s.pass(30 * time.Minute)
			s.expect("for its pre_promote hook")
			s.hookEnds(JobPrePromote, "")
			s.runsHooks()
			s.expect("records itself", "propose Promote")
			s.commit()
			s.expect("promotes", "promote onto 2")
			s.memory = Memory{}
			s.runsHooks()
			s.expect("promotes", "promote onto 2")
		}},
		{"a veto passes the member over, and shows", "n2", func(s *scene) {
			failsOver(s)
			vetoes(s)
			s.check("it is passed over", slices.Contains(s.State.Lock.PassedOver, "n2") && s.State.Primary.ID == "n1")
			s.expect("waits for n3")
			s.check("status has the cause", strings.Contains(strings.Join(Assess(s.Observation, s.plan.Report).Warnings, ""), "no power switch"))
		}},
		{"the rest doubles, and a reload ends it", "n2", func(s *scene) {
			alone(s)
			failsOver(s)
			for _, rest := range []time.Duration{2, 4, 8, 16, 30, 30} {
				vetoes(s)
				s.pass(rest*time.Second - time.Millisecond)
				s.expect("no member may become primary")
				s.pass(time.Millisecond)
				asks(s)
			}
			vetoes(s)
			s.Reloads++
			s.decide()
			asks(s)
		}},
		{"is killed with its epoch", "n2", func(s *scene) {
			failsOver(s)
			s.losesLease()
			s.runsHooks("end pre_promote")
			s.check("that is no veto", s.plan.Report.Vetoed == "")
		}},
		{"a pass counts for one epoch, even once it is recorded", "n2", func(s *scene) {
			alone(s)
			failsOver(s)
			s.hookEnds(JobPrePromote, "")
			s.runsHooks()
			s.commit()
			s.losesLease()
			s.decide()
			releases(s)
			s.decide()
			asks(s, "PGHA_OLD_PRIMARY=n1", "PGHA_EPOCH=3")
		}},
		{"and so a promoted server that never served asks before it starts again", "n2", func(s *scene) {
			alone(s)
			s.State.Primary.ID, s.State.Primary.Reserved = "n2", 2
			s.State.Timelines = append(s.State.Timelines, raftfsm.Timeline{ID: 2, Epoch: 1, Member: "n2"})
			s.Data.Position, s.Data.History = at(2, tip+100), wal.History{at(1, 0), at(2, tip)}
			s.serverUp(true)
			s.serverDown("")
			failsOver(s)
			s.hookEnds(JobPrePromote, "")
			s.runsHooks()
			s.expect("starts PostgreSQL", "start writable")
		}},
		{"a veto sends a switchover back, with its WAL still required", "n2", func(s *scene) {
			s.orders(raftfsm.Transfer{Candidate: "n2"})
			s.peer("n1", func(r *Report) { r.Serving, r.State = false, StateStopped })
			s.apply(raftfsm.Release{
				Expect:   raftfsm.Expect{Revision: s.State.Revision, From: "n1"},
				Handover: raftfsm.Handover{Candidate: "n2", Position: at(1, tip), Planned: true, Cause: raftfsm.CauseSwitchover},
			})
			s.decide()
			asks(s, "PGHA_CLEAN_HANDOVER=true")
			vetoes(s)
			handover := s.State.Lock.Handover
			s.check("n1 is named", handover.Candidate == "n1" && handover.Position == at(1, tip))
		}},
		{"--force ends the rest and tells the hook, whose veto stands", "n2", func(s *scene) {
			alone(s)
			failsOver(s)
			vetoes(s)
			_, _, err := PlanTransfer(s.Observation, s.plan.Report, "n2", raftfsm.Transfer{Failover: true})
			s.check("a plain failover is refused", err != nil && strings.Contains(err.Error(), "pgha reload n2"))
			order, _, err := PlanTransfer(s.Observation, s.plan.Report, "n2", raftfsm.Transfer{Failover: true, Force: true})
			s.check("a forced one is not", err == nil && order.Force)
			s.orders(order)
			s.decide()
			asks(s, "PGHA_FORCED=true")
			vetoes(s)
			s.expect("no member may become primary")
		}},
		{"--force asks a running hook anew", "n2", func(s *scene) {
			failsOver(s)
			s.orders(raftfsm.Transfer{Failover: true, Force: true, Candidate: "n2"})
			s.check("it is told", slices.Contains(s.runsHooks("pre_promote"), "PGHA_FORCED=true"))
		}},
		{"the last primary resumes unasked", "n1", func(s *scene) {
			s.serverDown("")
			s.restartAgent()
			s.State.Lock = raftfsm.Lock{Epoch: 2, Released: 2, Electorate: s.State.Lock.Electorate, PassedOver: []string{"n2"}}
			s.decide()
			s.wins()
			s.expect("starts PostgreSQL", "start writable")
		}},
		{"also if it has been a standby meanwhile", "n1", func(s *scene) {
			s.serverUp(false)
			s.restartAgent()
			s.State.Lock = raftfsm.Lock{Epoch: 2, Released: 2, Electorate: s.State.Lock.Electorate, PassedOver: []string{"n2"}}
			s.decide()
			s.wins()
			s.expect("records itself", "propose Promote")
		}},
		{"the survivor of a recovery is told of the primary that was dropped", "n2", func(s *scene) {
			s.State = s.State.Refound(raftfsm.Refounding{
				Cluster: s.State.Cluster, Survivor: s.Self, History: s.Data.History, Position: s.Data.Position, Epoch: 5, Timeline: 5,
			}, time.Time{})
			s.Peers, s.Raft.Leader = nil, "n2"
			s.decide()
			asks(s, "PGHA_OLD_PRIMARY=n1", "PGHA_OLD_PRIMARY_HOST=n1", "PGHA_CLEAN_HANDOVER=false")
		}},
	})
}
