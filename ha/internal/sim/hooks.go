package sim

import (
	"errors"
	"slices"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/raftfsm"
)

// scripts is how the hooks of a seed behave while there is trouble. After that they all pass.
type scripts struct {
	hooks config.Hooks
	// fails and hangs are the chances of a call, and slow the longest that another takes.
	fails, hangs float64
	slow         time.Duration
	// passed holds the epochs whose pre_promote has passed.
	passed map[uint64]bool
}

// script is a running hook.
type script struct {
	ha.RunHook
	epoch uint64
	dead  bool
}

var errHook = errors.New("failed")

// configureHooks gives some hooks to a quarter of the seeds.
func (w *world) configureHooks() {
	if !w.chance(0.25) {
		return
	}
	w.scripts = scripts{
		hooks: config.Hooks{}, passed: map[uint64]bool{},
		fails: pick(w, 0, 0.3, 0.7, 1), hangs: pick(w, 0, 0, 0.1, 0.5), slow: pick(w, 5*ms, w.ttl/2, 3*w.ttl),
	}
	for _, name := range config.HookNames {
		if w.chance(0.8) {
			w.hooks[name] = config.Hook{Command: []string{"hook"}, Timeout: pick(w, w.ttl, 4*w.ttl, 4*w.ttl, 40*time.Second)}
		}
	}
}

func (a *agent) runHook(o *ha.Observation, call ha.RunHook) {
	w := a.w
	a.endHook(call.Lane)
	s := &script{RunHook: call, epoch: o.State.Lock.Epoch}
	a.scripts[call.Lane], a.jobs[call.Lane] = s, ha.Job{Running: true, Began: a.h.now(), Key: call.Key}
	switch {
	case call.Lane == ha.JobCallback:
		a.toldPrimary = call.Name != config.OnStop && call.Args[1] == "primary"
	case call.Name == config.PrePromote && (o.Lease.Tenure.Epoch != s.epoch || o.Now >= o.Lease.Until):
		w.fail("%s runs pre_promote without the lease", a.h.Name)
	case call.Name == config.PrePromote && slices.Contains(call.Env, "PGHA_CLEAN_HANDOVER=true"):
		if old := w.hostOf(o.State.Primary.ID); old != nil && old.server.writable() && w.state.Lock.Epoch == s.epoch && !w.clockStopped && !w.isWaived(old, old.server.epoch) {
			w.fail("%s tells pre_promote of a clean handover while %s takes writes", a.h.Name, old.Name)
		}
	}

	timeout := w.hooks[call.Name].Timeout
	takes, err := w.between(0, min(w.slow, timeout)), error(nil)
	switch {
	case w.calm:
	case w.chance(w.hangs):
		takes, err = timeout, errHook
		w.lastEnd = max(w.lastEnd, w.now+timeout)
	case w.chance(w.fails):
		err = errHook
	}
	a.after(takes, func() {
		if !s.dead {
			a.finishHook(s, err)
		}
	})
}

func (a *agent) endHook(lane ha.JobKind) {
	if s := a.scripts[lane]; s != nil && !s.dead {
		a.finishHook(s, errors.New("was ended"))
	}
}

func (a *agent) finishHook(s *script, err error) {
	w, job := a.w, a.jobs[s.Lane]
	if s.dead, job.Running, job.Ended = true, false, a.h.now(); err != nil {
		job.Err = err.Error()
		w.log(a.h.Name, "%s %s", s.Name, err)
	}
	if s.Name == config.PrePromote {
		if w.passed[s.epoch] = w.passed[s.epoch] || err == nil; errors.Is(err, errHook) {
			w.Vetoes++
		}
	}
	a.jobs[s.Lane] = job
	a.wake()
}

// checkHooks follows each plan that has been carried out.
func (a *agent) checkHooks() {
	w, hold := a.w, a.plan.Hold
	if s := a.scripts[ha.JobPrePromote]; s != nil && !s.dead && (hold == nil || hold.Epoch != s.epoch) {
		w.fail("the pre_promote of %s outlives epoch %d", a.h.Name, s.epoch)
	}
	if a.toldPrimary && hold == nil && w.hooks.Has(config.OnRoleChange) {
		w.fail("%s has no epoch, and its callbacks take it for the primary", a.h.Name)
	}
}

// checkPrePromote demands a pass, in this very epoch, of a member that takes another's place.
func (w *world) checkPrePromote(before *raftfsm.State, promote raftfsm.Promote) {
	if w.hooks.Has(config.PrePromote) && promote.From != before.Primary.ID && !w.passed[before.Lock.Epoch] {
		w.fail("%s is recorded as the primary without a pass of pre_promote", before.Name(promote.From))
	}
}
