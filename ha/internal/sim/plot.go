package sim

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// healLimit is how long the cluster gets, after the last fault, to be whole again.
const healLimit = 2 * time.Minute

// plot is what a seed does to the cluster.
type plot struct {
	troubles []trouble
	// left counts the troubles still to come, and gap is the most time between two.
	left int
	gap  time.Duration
	// aim is the chance of a fault right at a step, and slowness that of a step being slow.
	aim, slowness float64
	// burst is the most commits that clients make at once.
	burst int
	// started is set once trouble may begin, and lastEnd is when the last fault ends.
	started bool
	lastEnd time.Duration
	// calm is set once there is no more trouble, and quiet once the clients have stopped too.
	calm, quiet bool
}

func (w *world) begin(theme theme) {
	w.ttl = pick(w, 500*ms, time.Second, 3*time.Second, 3*time.Second)
	w.left, w.gap, w.burst = 4+w.rng.IntN(30), pick(w, w.ttl/2, w.ttl, 2*w.ttl), pick(w, 1, 3, 20)
	w.aim, w.slowness = pick(w, 0, 0.02, 0.05, 0.15), pick(w, 0, 0, 0.002, 0.02)
	for len(w.troubles) < 2 {
		for _, name := range strings.Fields(theme.troubles) {
			if w.chance(0.7) {
				w.troubles = append(w.troubles, troubles[slices.IndexFunc(troubles, func(t trouble) bool { return t.name == name })])
			}
		}
		for range w.rng.IntN(1 + max(3, 16-2*len(strings.Fields(theme.troubles)))) {
			w.troubles = append(w.troubles, pick(w, troubles...))
		}
	}
	w.configureHooks()
	w.kept, w.released = map[record]bool{}, map[uint64]bool{}
	founders, spares, _ := strings.Cut(pick(w, strings.Fields(theme.layouts)...), "+")
	for _, kind := range founders + spares {
		w.newHost(kind == 'w')
	}
	w.found(w.hosts[0], w.firstSettings(pick(w, theme.modes...)))
	for _, h := range w.hosts[1:len(founders)] {
		w.admit(h)
	}
	w.tendRaft()
	w.after(pick(w, w.between(0, 2*time.Second), 2*time.Second, 2*time.Second), w.nextTrouble)
}

func (w *world) firstSettings(mode config.SyncMode) config.Settings {
	s := config.DefaultSettings()
	s.TTL, s.PrimaryStartTimeout = w.ttl, pick(w, 0, 2*w.ttl, s.PrimaryStartTimeout)
	s.SynchronousMode = mode
	s.SynchronousModeStrict, s.SynchronousNodeCount = w.chance(0.3), pick(w, 1, 1, 1, 2)
	s.FailsafeMode, s.CheckTimeline, s.UseSlots = w.chance(0.7), w.chance(0.8), w.chance(0.3)
	return s
}

func (w *world) found(h *host, settings config.Settings) {
	history := wal.History{{Timeline: 1}}
	h.write(1, false)
	h.data.learn(history)
	h.writeCheckpoint()
	h.data.clean, h.work = true, ha.Work{Stage: ha.StageWhole}
	w.state, w.peers = &raftfsm.State{}, map[string]bool{h.ID: true}
	_ = w.commit(raftfsm.Found{
		Cluster: raftfsm.Cluster{ID: "c", Name: "main", SystemID: systemID}, Settings: settings,
		Founder: h.Node, History: history, Position: h.data.position(),
	})
	h.view = w.state
	h.startAgent()
}

func (w *world) admit(h *host) {
	_ = w.commit(raftfsm.AddMember{Node: h.Node})
	h.view = w.state
	h.startAgent()
}

func (w *world) nextTrouble() {
	if w.started = true; w.left == 0 {
		w.after(w.lastEnd-w.now, func() {
			w.log("plot", "the faults are over")
			w.calm, w.lastEnd = true, w.now
			w.heal(w.Commits)
		})
		return
	}
	w.inflict(w.someHost())
	w.after(w.between(0, pick(w, w.gap/10, w.gap, w.gap)), w.nextTrouble)
}

// step is called at the moments between which order matters, to aim a fault there.
func (w *world) step(h *host) {
	if w.started && w.left > 0 && h != nil && w.chance(w.aim) {
		w.after(pick(w, 0, 0, w.between(0, 5*ms)), func() {
			if w.left > 0 {
				w.inflict(pick(w, h, h, w.someHost()))
			}
		})
	}
}

// someHost favours those that matter most.
func (w *world) someHost() *host {
	if h := w.hostOf(pick(w, w.state.Primary.ID, w.state.Lock.Holder, "", "")); h != nil {
		return h
	}
	return pick(w, w.hosts...)
}

func (w *world) inflict(h *host) {
	t := pick(w, w.troubles...)
	w.left--
	if t.command != nil {
		w.Commands++
		w.operate(t, h)
		return
	}
	lasts := w.between(0, pick(w, 50*ms, w.ttl/2, 2*w.ttl, 2*w.ttl, 4*w.ttl))
	if w.chance(0.004) {
		lasts = w.between(0, 45*time.Second)
	}
	w.Faults++
	w.lastEnd = max(w.lastEnd, w.now+lasts)
	w.log("fault", "%s: %s, for %s", t.name, h.Name, lasts)
	t.fault(h, lasts)
}

// heal demands a primary that commits, and then that every member streams and has the same log.
func (w *world) heal(commits int) {
	missing := w.unwell()
	switch {
	case missing != "":
		w.quiet, commits = false, w.Commits
	case w.Commits == commits && !w.quiet && !w.blockedByChoice():
		missing = "no commit is acknowledged"
	default:
		w.quiet = true
		missing = w.unequal()
	}
	switch {
	case missing == "":
		w.checkNothingGone()
		w.done = true
	case w.now-w.lastEnd > healLimit:
		w.fail("stuck: %s", missing)
	default:
		w.tidyUp()
		w.after(w.ttl/3, func() { w.heal(commits) })
	}
}

// blockedByChoice is true in strict mode with no standby in the cluster.
func (w *world) blockedByChoice() bool {
	return w.state.Synchronous() && w.state.Settings.SynchronousModeStrict && len(w.state.Lock.Electorate.Data) == 1
}

func (w *world) unwell() string {
	primary := w.hostOf(w.state.Primary.ID)
	if primary.agent == nil || w.state.Paused || w.state.Transfer.ID != 0 {
		return "the primary's agent is away, or an order stands"
	}
	status := ha.Assess(primary.agent.observe(), primary.agent.plan.Report)
	if !status.Healthy || !primary.server.writable() {
		var reasons []string
		for _, m := range status.Members {
			reasons = append(reasons, m.Name+" "+m.Reason)
		}
		return fmt.Sprintf("%q; %s", status.Warnings, strings.Join(reasons, "; "))
	}
	for _, h := range w.hosts {
		if h != primary && h.server.writable() {
			return h.Name + " still takes writes"
		}
	}
	return ""
}

func (w *world) unequal() string {
	log := w.hostOf(w.state.Primary.ID).data.log
	for _, m := range w.state.Members {
		if h := w.hostOf(m.ID); !m.Witness && (h == nil || len(h.data.log) != len(log) || shared(h.data.log, log) < len(log)) {
			return m.Name + " does not have the primary's log"
		}
	}
	return ""
}
