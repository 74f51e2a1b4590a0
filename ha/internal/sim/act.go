package sim

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/raftfsm"
)

// act carries the plan out, perhaps long after it was made.
func (a *agent) act(o *ha.Observation) {
	h, plan := a.h, &a.plan
	reconfigure := plan.Setup != nil && o.Server.Up && confOf(plan.Setup) != h.data.conf
	if !reconfigure && len(plan.Actions) == 0 {
		a.rest()
		return
	}
	delay := a.w.takes(ms)
	if reconfigure || slices.ContainsFunc(plan.Actions, writesFiles) {
		delay += h.hang(h.dataDisk)
	}
	seen := *o
	a.after(delay, func() {
		if reconfigure {
			_ = a.configure(plan.Setup)
		}
		for _, action := range plan.Actions {
			if a.do(&seen, action); a.dead {
				return
			}
		}
		a.rest()
	})
}

func writesFiles(action ha.Action) bool {
	switch action.(type) {
	case ha.Start, ha.Promote:
		return true
	}
	return false
}

var (
	errDiskFull = errors.New("no space left on device")
	errDown     = errors.New("PostgreSQL takes no connections")
)

func (a *agent) do(o *ha.Observation, action ha.Action) {
	w, h := a.w, a.h
	if _, routine := action.(ha.Slots); !routine {
		if w.trace != nil {
			w.log(h.Name, "does %s", describe(action))
		}
		defer w.step(h)
	}
	switch action := action.(type) {
	case ha.Start:
		a.job(ha.JobStart, func(done func(error)) { done(a.start(o, action)) })
	case ha.Stop:
		a.guard.stop(action.Immediate)
	case ha.Disconnect:
		h.server.disconnect(action.Names)
	case ha.Forget:
		a.guard.forget(action.Epoch)
		a.wake()
	case ha.Promote:
		h.askToPromote(action.Timeline, o.Lease.Tenure.Epoch)
	case ha.Checkpoint:
		a.query(ha.JobCheckpoint, 200*ms, func(s *server) error { return s.checkpoint() })
	case ha.Barrier:
		a.query(ha.JobBarrier, 20*ms, func(s *server) error {
			lsn, err := s.barrier(action)
			job := a.jobs[ha.JobBarrier]
			job.Key, job.LSN = action.Key, lsn
			a.jobs[ha.JobBarrier] = job
			return err
		})
	case ha.Slots:
		a.query(ha.JobSlots, 10*ms, func(*server) error { return h.data.changeSlots(action) })
	case ha.Accept:
		a.request = ""
		a.wake()
	case ha.Clone:
		a.rebuild(ha.JobClone, func(done func(error)) { a.clone(action, done) })
	case ha.Rewind:
		a.rebuild(ha.JobRewind, func(done func(error)) { a.rewind(o, action, done) })
	case ha.CancelClone:
		a.cancelClone()
	case ha.Propose:
		a.job(ha.JobPropose, func(done func(error)) { a.propose(action.Command, done) })
	case ha.AddPeer:
		a.job(ha.JobVoters, func(done func(error)) {
			a.changePeers(func(peers map[string]bool) { peers[action.Node.ID] = action.Voter || peers[action.Node.ID] }, done)
		})
	case ha.RemovePeer:
		a.job(ha.JobVoters, func(done func(error)) {
			a.changePeers(func(peers map[string]bool) { delete(peers, action.ID) }, done)
		})
	case ha.HandLeadership:
		a.job(ha.JobVoters, func(done func(error)) { a.handLeadership(w.hostOf(action.To.ID), done) })
	case ha.RunHook:
		a.runHook(o, action)
	case ha.EndHook:
		a.endHook(action.Lane)
	case ha.Note:
	case ha.Exit:
		a.exit(o)
	default:
		panic(fmt.Sprintf("no model of %T", action))
	}
}

// job does nothing if one of that kind is running.
func (a *agent) job(kind ha.JobKind, work func(done func(error))) {
	job := a.jobs[kind]
	if job.Running {
		return
	}
	job.Running, job.Began = true, a.h.now()
	a.jobs[kind] = job
	work(func(err error) {
		job := a.jobs[kind]
		job.Running, job.Ended, job.Err = false, a.h.now(), ""
		if err != nil && !errors.Is(err, raftfsm.ErrConflict) {
			job.Err = err.Error()
			a.w.log(a.h.Name, "%s failed: %s", kind, err)
		}
		a.jobs[kind] = job
		a.wake()
	})
}

// query is a job in a session of the server that runs now.
func (a *agent) query(kind ha.JobKind, usual time.Duration, work func(*server) error) {
	h, s := a.h, a.h.server
	a.job(kind, func(done func(error)) {
		a.after(h.hang(h.dataDisk)+a.w.takes(usual), func() {
			if a.probeIn(0); s == nil || !s.answers() {
				done(errDown)
			} else {
				done(work(s))
			}
		})
	})
}

func (a *agent) configure(setup *ha.Setup) error {
	h := a.h
	if h.full(h.dataDisk) {
		return errDiskFull
	}
	h.data.conf = confOf(setup)
	if s := h.server; s != nil {
		s.after(a.w.takes(3*ms), s.reload)
	}
	return nil
}

func (a *agent) start(o *ha.Observation, start ha.Start) error {
	h := a.h
	h.work = ha.Work{Stage: ha.StageWhole}
	if err := a.configure(a.plan.Setup); err != nil {
		return err
	}
	if !start.Writable {
		h.data.makeStandby()
	}
	if o.Data.Consistent {
		h.data.forgetTimelinesAfter(o.Data.Position.Timeline)
	}
	a.probeIn(0)
	return a.guard.start(start)
}

func (a *agent) handLeadership(to *host, done func(error)) {
	a.after(a.w.takes(10*ms), func() {
		if a.w.leader != a || to == nil || !a.w.couldLead(to.agent) {
			done(errNoQuorum)
			return
		}
		a.w.leader, a.leader, to.agent.leader = to.agent, to.agent, to.agent
		done(nil)
	})
}

func (a *agent) exit(o *ha.Observation) {
	h := a.h
	h.killAgent()
	if o.Removed {
		if o.Data.SystemID == systemID {
			h.data.makeStandby()
		}
		h.renew()
	}
	h.rest(a.w.between(0, 2*a.w.ttl))
}
