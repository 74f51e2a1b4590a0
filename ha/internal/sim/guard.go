package sim

import (
	"errors"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/lease"
)

const never = lease.Instant(1) << 62

// guard is the model of package guard.
type guard struct {
	process
	h *host

	epoch, ended uint64
	deadline     lease.Instant
	node         string
	tenure       ha.Tenure
	// due is the deadline that the timer is set for.
	due lease.Instant

	runs     int
	stopping bool
	crash    string
}

func (h *host) findGuard() *guard {
	if h.guard == nil {
		h.guard = &guard{h: h}
		if h.server != nil { // the last guard's, on its way down
			h.guard.runs, h.guard.stopping = 1, true
		}
	}
	return h.guard
}

// killGuard has the kernel stop the server.
func (h *host) killGuard() {
	if h.guard != nil {
		h.guard.dead, h.guard = true, nil
		h.server.kill()
		h.agent.wake()
	}
}

func (g *guard) arm(node string, tenure ha.Tenure, deadline lease.Instant) bool {
	if g.advance(); tenure.Epoch <= g.ended || tenure.Epoch < g.epoch || g.deadline != 0 && g.epoch == 0 {
		return false
	}
	h, began := g.h, g.epoch == 0
	g.epoch, g.deadline, g.node, g.tenure = tenure.Epoch, deadline, node, tenure
	g.setTimer()
	if began {
		h.w.log(h.Name, "guard is armed for epoch %d", g.epoch)
		h.w.step(h)
	}
	h.w.checkLease(h)
	return true
}

func (g *guard) setTimer() {
	if g.epoch == 0 || g.deadline == never || g.due != 0 && g.due <= g.deadline {
		return
	}
	g.due = g.deadline
	g.h.w.schedule(&g.process, g.h.lasts(g.due.Sub(g.h.now())), func() {
		g.due = 0
		g.advance()
		g.setTimer()
	})
}

// advance fences when it is time.
func (g *guard) advance() {
	h := g.h
	if g.epoch == 0 || h.now() < g.deadline {
		return
	}
	h.w.log(h.Name, "guard fences epoch %d", g.epoch)
	g.ended, g.epoch = g.epoch, 0
	if g.stop(true); h.server == nil {
		g.deadline = 0
	}
	h.agent.wake()
}

func (g *guard) forget(epoch uint64) {
	if g.advance(); g.dead || g.h.server != nil && g.deadline != 0 && g.deadline != never {
		return
	}
	g.ended, g.epoch, g.deadline = max(g.ended, epoch, g.epoch), 0, 0
}

func (g *guard) start(start ha.Start) error {
	switch g.advance(); {
	case g.dead:
		return errors.New("the guard is gone")
	case g.h.server != nil:
		return errors.New("a server is already running")
	case start.Writable && g.epoch == 0:
		return errors.New("a writable server needs an armed guard")
	}
	g.runs++
	g.crash = ""
	g.h.startServer(start.OwnTimeline)
	return nil
}

func (g *guard) stop(immediate bool) {
	s := g.h.server
	if g.dead || s == nil {
		return
	}
	if g.stopping = true; immediate {
		s.kill()
	} else {
		s.after(g.h.w.takes(3*ms), s.shutDown)
	}
}

// fenceTime is how long a server goes on committing after it was told to stop at once.
func (h *host) fenceTime() time.Duration { return h.lasts(pick(h.w, ms, 20*ms, lease.FenceTime)) }

func (g *guard) serverExited(crash string) {
	if !g.stopping {
		g.crash = crash
	}
	if g.stopping = false; g.epoch == 0 {
		g.deadline = 0
	}
}
