package sim

import (
	"fmt"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/raftfsm"
)

// These rates differ by just under 5%.
const slowClock, fastClock = 0.976, 1.024

// host is one machine. Its fields outlast a power loss, but for the processes.
type host struct {
	w     *world
	index int
	raftfsm.Node
	lives int

	on bool
	// rate is its clock's speed.
	rate     float64
	bootedAt time.Duration
	wallSkew time.Duration
	// frozenUntil is when its clock runs on.
	frozenUntil time.Duration

	stateDisk, dataDisk disk
	// view is nil on a node that is not in a cluster.
	view    *raftfsm.State
	promise lease.Record
	// promised is for the checks alone.
	promised promise
	work     ha.Work
	data     dataDir

	agent  *agent
	guard  *guard
	server *server
	// restUntil keeps the service manager from starting the agent.
	restUntil time.Duration
}

type disk struct {
	// Until slowUntil, what a standby receives can be read, but is not durable.
	hungUntil, fullUntil, slowUntil time.Duration
}

func (w *world) newHost(witness bool) *host {
	name := fmt.Sprint("n", len(w.hosts)+1)
	h := &host{w: w, index: len(w.hosts), rate: pick(w, slowClock, fastClock), wallSkew: w.between(0, 4*time.Second) - 2*time.Second}
	h.Node = raftfsm.Node{Name: name, Address: name + ":7432", Witness: witness, Tags: plainTags}
	if !witness {
		h.Host, h.Port = name, 5432
	}
	h.renew()
	w.hosts = append(w.hosts, h)
	h.powerOn()
	return h
}

var plainTags = config.Tags{FailoverPriority: 1, SyncPriority: 1}

// renew makes it a node that was never in a cluster. It keeps its data.
func (h *host) renew() {
	h.lives++
	h.ID, h.view, h.promise, h.promised = fmt.Sprint(h.Name, "v", h.lives), nil, lease.Record{}, promise{}
}

func (w *world) hostOf(id string) *host {
	for _, h := range w.hosts {
		if h.ID == id {
			return h
		}
	}
	return nil
}

func (w *world) hostNamed(name string) *host {
	for _, h := range w.hosts {
		if h.Name == name {
			return h
		}
	}
	return nil
}

func (h *host) now() lease.Instant {
	return lease.Instant(time.Second + time.Duration(float64(max(h.w.now, h.frozenUntil)-h.bootedAt)*h.rate))
}

// lasts is how long a time on this host's clock truly is.
func (h *host) lasts(d time.Duration) time.Duration { return time.Duration(float64(d)/h.rate) + 2 }

var firstDay = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func (h *host) wall() time.Time { return firstDay.Add(h.w.now + h.wallSkew) }

// hang is how long a disk will go on blocking.
func (h *host) hang(d disk) time.Duration { return max(d.hungUntil-h.w.now, 0) }

// sync is how long a write to a disk takes to become durable.
func (h *host) sync(d disk) time.Duration { return h.hang(d) + h.w.takes(3*ms) }

func (h *host) full(d disk) bool { return h.w.now < d.fullUntil }

func (h *host) powerOn() {
	if !h.on {
		h.on, h.bootedAt, h.frozenUntil = true, h.w.now, 0
	}
	h.startAgent()
}

// powerOff drops every process, and every write that was not durable yet.
func (h *host) powerOff() {
	h.on = false
	h.killAgent()
	if h.guard != nil {
		h.guard.dead, h.guard = true, nil
	}
	if h.server != nil {
		h.server.exit("")
	}
	h.data.dropUnsynced()
}

// rest keeps the agent away for a while, and then brings the host back.
func (h *host) rest(d time.Duration) {
	h.restUntil = max(h.restUntil, h.w.now+d)
	h.w.after(d, func() {
		if h.w.now >= h.restUntil {
			h.powerOn()
		}
	})
}
