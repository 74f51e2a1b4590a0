package sim

import (
	"fmt"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/internal/keeper"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/raftfsm"
)

// eagerInterval is slower than the real agent's, to spend the time on more seeds.
const eagerInterval = 50 * ms

// agent is one run of a member's agent: the model of package agent.
type agent struct {
	process
	w        *world
	h        *host
	id, name string

	memory            ha.Memory
	plan              ha.Plan
	jobs              map[ha.JobKind]ha.Job
	request           ha.Request
	stopping, removed bool
	// woken is set while a decision is due, and busy while one is carried out.
	woken, busy bool
	changedAt   time.Duration
	wakeAt      lease.Instant
	// cloning owns the steps of a running clone.
	cloning     *process
	cancelClone func()
	scripts     map[ha.JobKind]*script
	// toldPrimary is true while the last callback was told that this is the primary.
	toldPrimary bool

	leader   *agent
	applied  uint64
	newest   *raftfsm.State
	saving   bool
	fetching [maxHosts]bool

	peers    map[string]ha.Peer
	peerSent [maxHosts]time.Duration
	sent     ha.Report
	sentAt   time.Duration

	keeper   *keeper.Keeper
	beating  uint64
	armingOn *guard

	watch
}

// watch is what the agent knows of its server.
type watch struct {
	guard  *guard
	era    int
	probe  probe
	probed moment
	well   lease.Instant
	// probing is when the probe that is under way began, or 0.
	probing  lease.Instant
	probeAt  time.Duration
	interval time.Duration
}

type moment struct {
	era, run int
	up       bool
}

type probe struct {
	data    facts.Data
	live    facts.Live
	answers bool
	problem string
}

func (h *host) startAgent() {
	if h.agent != nil || h.view == nil {
		return
	}
	w := h.w
	a := &agent{w: w, h: h, id: h.ID, name: fmt.Sprint("p", w.serial), newest: h.view}
	a.jobs, a.peers, a.scripts = map[ha.JobKind]ha.Job{}, map[string]ha.Peer{}, map[ha.JobKind]*script{}
	a.keeper = keeper.New(a.id, a.name, h.promise, h.now())
	a.well, a.interval = h.now(), eagerInterval
	h.agent = a
	w.log(h.Name, "agent starts")
	a.wake()
	a.probeIn(0)
}

func (h *host) killAgent() {
	if a := h.agent; a != nil {
		a.dead, h.agent = true, nil
		if a.cloning != nil {
			a.cloning.dead = true
		}
	}
}

func (a *agent) after(delay time.Duration, run func()) { a.w.schedule(&a.process, delay, run) }

func (a *agent) wake() {
	if a != nil && !a.woken {
		if a.woken = true; !a.busy {
			a.after(a.w.between(0, ms), a.decide)
		}
	}
}

func (a *agent) rebuilding() bool { return a.jobs[ha.JobClone].Running || a.jobs[ha.JobRewind].Running }

func (a *agent) observe() (o ha.Observation) {
	h, w := a.h, a.w
	o.Now, o.Wall, o.Self, o.Process, o.State = h.now(), h.wall(), h.Node, a.name, h.view
	o.Peers, o.Jobs, o.Work, o.Request = a.peers, a.jobs, h.work, a.request
	o.Stopping, o.Removed = a.stopping, a.removed || h.view.Removed(a.id)
	o.Raft.Applied, o.Hooks = a.applied, w.hooks
	switch {
	case h.full(h.stateDisk) || a.saving && h.hang(h.stateDisk) > w.ttl:
		o.Raft.Problem = "writes to state_dir hang or fail"
	case a.leader != nil:
		o.Raft.Leader = a.leader.id
		if w.leader == a && h.view.Index == w.state.Index {
			o.Raft.Peers = w.peers
		}
	}
	o.Heard, o.Lease.Acks = a.keeper.Observe(h.view.Lock.Epoch)
	if !h.Witness {
		a.observeServer(&o)
	}
	return o
}

func (a *agent) observeServer(o *ha.Observation) {
	h := a.h
	if (a.guard == nil || a.guard.dead) && !a.rebuilding() {
		a.guard = h.findGuard()
		a.era++
		a.probeIn(0)
	}
	o.Data, o.Server.Well = a.probe.data, a.well
	g := a.guard
	if g.dead {
		o.Server.Unguarded = "the guard is gone"
		return
	}
	o.Lease.Ended, o.Lease.Until = g.ended, g.deadline
	if g.epoch != 0 && g.node == a.id {
		o.Lease.Tenure = g.tenure
	}
	s := &o.Server
	s.Up, s.Stopping, s.Crash, s.Run = h.server != nil, g.stopping, g.crash, a.era<<32|g.runs
	if s.Seen = a.probed == a.moment(); s.Seen {
		s.Answers, s.Live, s.Problem = a.probe.answers, a.probe.live, a.probe.problem
		if s.Problem == "" && a.probing != 0 && o.Now.Sub(a.probing) > o.State.Settings.TTL/2 {
			s.Problem = "slow to answer"
		}
	}
}

func (a *agent) moment() moment { return moment{a.era, a.guard.runs, a.h.server != nil} }

// probeIn brings the next probe forward. Each probe ends in a decision.
func (a *agent) probeIn(delay time.Duration) {
	if a == nil || a.probeAt > a.w.now && a.probeAt <= a.w.now+delay {
		return
	}
	at := a.w.now + delay + 1
	a.probeAt = at
	a.after(delay+1, func() {
		if a.probeAt == at {
			a.probeIn(a.interval)
			a.probeOnce()
		}
	})
}

func (a *agent) probeOnce() {
	h := a.h
	if a.guard == nil || a.guard.dead || a.probing != 0 || a.rebuilding() {
		a.wake()
		return
	}
	began, at, found := h.now(), a.moment(), h.probe()
	delay := h.hang(h.dataDisk) + a.w.takes(2*ms)
	if s := h.server; s != nil {
		delay = max(delay, min(s.stoppedUntil-a.w.now, 10*time.Second))
	}
	a.probing = began
	a.after(delay, func() {
		if a.probing = 0; a.era == at.era {
			a.probe, a.probed = found, at
		}
		if found.problem == "" {
			a.well = max(a.well, began)
		}
		a.wake()
	})
}

func (a *agent) decide() {
	w, h := a.w, a.h
	a.woken, a.busy = false, true
	w.Decisions++
	o, last := a.observe(), a.plan.Reason
	a.plan, a.memory = ha.Decide(o, a.memory)
	if !a.plan.Eager || a.plan.Reason != last {
		a.changedAt = w.now
	}
	if a.plan.Reason != last {
		w.log(h.Name, "says: %s", a.plan.Reason)
	}
	a.hold(&o)
	a.tellPeers()
	a.act(&o)
}

// rest follows the last action of a plan.
func (a *agent) rest() {
	a.checkHooks()
	if a.busy = false; a.woken {
		a.after(a.w.between(0, ms), a.decide)
	}
	a.interval = a.restingInterval()
	if a.plan.Eager {
		a.interval = min(a.interval, max(eagerInterval, (a.w.now-a.changedAt)/4))
	}
	a.probeIn(a.interval)
	if at := a.plan.WakeAt; at != 0 && at != a.wakeAt {
		if delay := a.h.lasts(at.Sub(a.h.now())); a.w.now+delay < a.probeAt {
			a.wakeAt = at
			a.after(delay, a.wake)
		}
	}
}

func (a *agent) restingInterval() time.Duration {
	return min(lease.Interval(a.h.view.Settings.TTL), time.Second)
}
