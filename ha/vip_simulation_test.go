package ha

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/raftfsm"
)

// vipHost is a member whose kernel is as late as it can be.
type vipHost struct {
	id     string
	memory VIPMemory
	// state stands still while the host is cut off, as its agent does while stopped.
	state           raftfsm.State
	cutOff, stopped bool
	guard           Lease
	gone            lease.Instant
}

// vipWorld grants leases as early as the rules of the lease allow, and to anyone.
type vipWorld struct {
	*rand.Rand
	now   lease.Instant
	state raftfsm.State
	hosts []*vipHost
	// begun is the last epoch that had a lease, and moves counts arrivals of the address.
	begun uint64
	moves int
}

func (w *vipWorld) onceIn(steps int) bool { return w.IntN(steps) == 0 }

func (w *vipWorld) step() {
	w.now = w.now.Add(25 * ms)
	if w.onceIn(300) {
		w.state.Settings.TTL = []time.Duration{500 * ms, time.Second, ttl, ttl, 5 * time.Second}[w.IntN(5)]
		w.state.SettingsVersion++
	}
	for _, h := range w.hosts {
		switch {
		case w.onceIn(200):
			h.cutOff, h.stopped = w.onceIn(3), w.onceIn(3)
		case w.onceIn(1000):
			h.memory = VIPMemory{}
		}
		if w.now >= h.guard.Until {
			h.guard.Tenure = Tenure{}
		}
		if !h.stopped {
			w.lead(h)
			w.decide(h)
		}
	}
}

func (w *vipWorld) lead(h *vipHost) {
	lock := &w.state.Lock
	mine, free := lock.Holder == h.id, true
	for _, other := range w.hosts {
		free = free && w.now >= other.guard.Until.Add(lease.FenceTime)
	}
	switch {
	case h.cutOff:
	case w.onceIn(400) || (lock.Holder == "" || free) && w.onceIn(10):
		lock.Holder, lock.Epoch, lock.Served = h.id, lock.Epoch+1, false
	case mine && w.onceIn(100):
		lock.Holder, lock.Released, h.guard, h.gone = "", lock.Epoch, Lease{}, 0
	case mine && free && w.begun < lock.Epoch:
		w.begun, h.guard.Tenure = lock.Epoch, Tenure{Terms: lease.Terms{Epoch: lock.Epoch}}
	case mine && h.guard.Tenure.Epoch == lock.Epoch:
		lock.Served = true
	}
	if !h.cutOff {
		h.state = w.state
	}
	// Beats may get through where the state does not.
	if h.guard.Tenure.Epoch == lock.Epoch {
		h.guard.Until = max(h.guard.Until, w.now.Add(lease.Span(h.state.Settings.TTL)))
	}
}

func (w *vipWorld) decide(h *vipHost) {
	o := Observation{Now: w.now, Self: raftfsm.Node{ID: h.id}, State: &h.state, Lease: h.guard, VIP: VIP{Address: testVIP}, Peers: map[string]Peer{}}
	var plan Plan
	for _, other := range w.hosts {
		report := Report{Epoch: other.state.Lock.Epoch, Settings: other.state.SettingsVersion, Serving: other.guard.Tenure.Epoch != 0}
		if other == h {
			plan.Report = report
		} else if !other.stopped && !other.cutOff && !h.cutOff {
			o.Peers[other.id] = Peer{Report: report, At: w.now}
		}
	}
	if plan.Report.Serving {
		plan.Hold = &Tenure{Terms: h.guard.Tenure.Terms}
	}
	if plan, h.memory = DecideVIP(o, plan, h.memory); plan.Hold == nil || h.memory.Epoch() != plan.Hold.Epoch {
		return
	}
	h.guard.Tenure = *plan.Hold
	if lifetime := VIPLifetime(w.now, h.guard.Until, h.state.Settings.TTL); lifetime != 0 {
		if h.gone <= w.now {
			w.moves++
		}
		h.gone = w.now.Add(lifetime + 1150*ms)
	}
}

func TestTheVIPIsNeverOnTwoHosts(t *testing.T) {
	const seeds, steps = 20, 4000
	moves := 0
	for seed := range uint64(seeds) {
		w := &vipWorld{Rand: rand.New(rand.NewPCG(seed, 0)), now: lease.Instant(time.Hour), hosts: []*vipHost{{id: "n1"}, {id: "n2"}, {id: "n3"}}}
		w.state = raftfsm.State{Settings: config.DefaultSettings(), SettingsVersion: 1}
		for range steps {
			w.step()
			var have []string
			for _, h := range w.hosts {
				if w.now < h.gone {
					have = append(have, h.id)
				}
			}
			if len(have) > 1 {
				t.Fatalf("seed %d: %v have the address in epoch %d", seed, have, w.state.Lock.Epoch)
			}
		}
		moves += w.moves
	}
	if moves < 5*seeds {
		t.Errorf("the address moved only %d times", moves)
	}
	t.Logf("the address moved %d times", moves)
}
