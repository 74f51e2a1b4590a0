package sim

import (
	"time"

	"github.com/pgha/pgha/raftfsm"
)

func powerLoss(h *host, lasts time.Duration) {
	h.powerOff()
	h.rest(lasts)
}

func twoLosePower(h *host, lasts time.Duration) {
	powerLoss(h, lasts)
	powerLoss(pick(h.w, h.w.hosts...), h.w.between(0, 2*lasts))
}

func blackout(h *host, lasts time.Duration) {
	for _, each := range h.w.hosts {
		powerLoss(each, h.w.between(0, lasts))
	}
}

func killAgent(h *host, lasts time.Duration) {
	if h.killAgent(); h.server == nil {
		h.killGuard() // it exits when it has neither
	}
	h.rest(lasts)
}

func restartAgent(h *host, _ time.Duration) {
	w := h.w
	for _, each := range pick(w, []*host{h}, []*host{pick(w, w.hosts...)}, w.hosts) {
		if each.agent != nil {
			killAgent(each, w.between(0, 50*ms))
		}
	}
}

// usurp has a member take the lock from a holder that is alive and well, and
// keeps the news from some. No guarantee may rest on who seems dead.
func usurp(h *host, lasts time.Duration) {
	w := h.w
	a, holder := pick(w, w.hosts...).agent, w.hostOf(w.state.Lock.Holder)
	if a == nil || holder == nil || a.h == holder || a.stoppedUntil > w.now || a.h.Witness || a.plan.Report.Unfit != "" || a.stopping {
		return
	}
	for _, deaf := range w.hosts {
		if deaf != a.h && (deaf == holder && w.chance(0.8) || w.chance(0.15)) {
			for _, other := range w.hosts {
				w.cut(deaf, other, calls, lasts)
			}
		}
	}
	if w.chance(0.5) {
		w.cut(holder, a.h, gossip, lasts)
		w.cut(a.h, holder, gossip, lasts)
	}
	if o := a.observe(); o.Server.Seen && !o.State.Paused {
		_ = a.order(raftfsm.TakeLock{Expect: expect(o), Process: a.name, Position: o.Data.Position})
	}
}

func stopAgent(h *host, lasts time.Duration) {
	if a := h.agent; a != nil {
		a.stoppedUntil = max(a.stoppedUntil, h.w.now+lasts)
	}
}

func crashServer(h *host, _ time.Duration) {
	if h.server != nil {
		h.server.exit("was killed by SIGKILL")
	}
}

func stopServer(h *host, lasts time.Duration) {
	if s := h.server; s != nil {
		s.stoppedUntil = max(s.stoppedUntil, h.w.now+lasts)
	}
}

func (w *world) someChannels() []channel {
	all := []channel{gossip, calls, replication}
	return pick(w, all, all, all, all[:2], all[:2], all[:1], all[1:2])
}

func isolate(h *host, lasts time.Duration) {
	w := h.w
	out, in := w.chance(0.85), w.chance(0.85)
	for _, c := range w.someChannels() {
		for _, other := range w.hosts {
			if out || !in {
				w.cut(h, other, c, lasts)
			}
			if in {
				w.cut(other, h, c, lasts)
			}
		}
	}
}

func split(h *host, lasts time.Duration) {
	w := h.w
	sides := w.rng.Uint32()
	for _, c := range w.someChannels() {
		for _, a := range w.hosts {
			for _, b := range w.hosts {
				if sides>>a.index&1 != sides>>b.index&1 {
					w.cut(a, b, c, lasts)
				}
			}
		}
	}
}

// cutFromSome leaves the others as a bridge.
func cutFromSome(h *host, lasts time.Duration) {
	w := h.w
	witnesses := w.chance(0.5)
	for _, other := range w.hosts {
		if witnesses && other.Witness || !witnesses && w.chance(0.5) {
			for _, c := range w.someChannels() {
				w.cut(h, other, c, lasts)
				w.cut(other, h, c, lasts)
			}
		}
	}
}

func cutLink(h *host, lasts time.Duration) {
	from, to := h, pick(h.w, h.w.hosts...)
	if h.w.chance(0.5) {
		from, to = to, from
	}
	for _, c := range h.w.someChannels() {
		h.w.cut(from, to, c, lasts)
	}
}

func cutReplication(h *host, lasts time.Duration) {
	for _, other := range h.w.hosts {
		if h.w.chance(0.6) {
			h.w.cut(h, other, replication, lasts)
		}
	}
}

func storm(h *host, lasts time.Duration) {
	w := h.w
	w.net.storm, w.net.stormUntil = pick(w, 0.1, 0.3, 0.6), max(w.net.stormUntil, w.now+lasts)
}

func (h *host) someDisks() []*disk {
	both := []*disk{&h.stateDisk, &h.dataDisk}
	return pick(h.w, both, both[:1], both[1:])
}

func hangDisk(h *host, lasts time.Duration) {
	for _, d := range h.someDisks() {
		d.hungUntil = max(d.hungUntil, h.w.now+lasts)
	}
}

func slowDisk(h *host, lasts time.Duration) {
	for _, each := range pick(h.w, []*host{pick(h.w, h.w.hosts...)}, h.w.hosts) {
		each.dataDisk.slowUntil = max(each.dataDisk.slowUntil, h.w.now+lasts)
	}
}

func fillDisk(h *host, lasts time.Duration) {
	for _, d := range h.someDisks() {
		d.fullUntil = max(d.fullUntil, h.w.now+lasts)
	}
}

// changeClock lets the time of day jump. The monotonic clock only changes its speed.
func changeClock(h *host, _ time.Duration) {
	w := h.w
	elapsed := float64(w.now-h.bootedAt) * h.rate
	if w.now < h.frozenUntil {
		return
	}
	h.rate, h.wallSkew = pick(w, slowClock, fastClock), w.between(0, 2*time.Minute)-time.Minute
	h.bootedAt = w.now - time.Duration(elapsed/h.rate) - 1
	if g := h.guard; g != nil {
		g.due = 0
		g.setTimer()
	}
}

// freeze breaks the assumption about clocks, as a paused virtual machine does.
func freeze(h *host, lasts time.Duration) {
	w := h.w
	if w.clockStopped = true; !h.on || w.now < h.frozenUntil {
		return
	}
	stopAgent(h, lasts)
	stopServer(h, lasts)
	if h.guard != nil {
		h.guard.stoppedUntil = w.now + lasts
	}
	h.frozenUntil = w.now + lasts
	h.bootedAt += lasts
}
