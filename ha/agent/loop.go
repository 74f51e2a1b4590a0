package agent

import (
	"context"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/lease"
)

// eagerInterval paces probes and decisions while clients wait for a primary.
const eagerInterval = 15 * time.Millisecond

// restingInterval is the pace of probes and reports when nothing is happening.
func restingInterval(ttl time.Duration) time.Duration { return min(lease.Interval(ttl), time.Second) }

// loop decides whenever something happens. It returns nil when a plan says to exit.
func (m *member) loop() error {
	defer context.AfterFunc(m.ctx, m.wakeup.send)()
	var memory ha.Memory
	var vipMemory ha.VIPMemory
	var reason string
	var changed lease.Instant
	restarting := false
	for {
		o := m.observe()
		var plan ha.Plan
		plan, memory = ha.Decide(o, memory)
		plan, vipMemory = ha.DecideVIP(o, plan, vipMemory)
		m.vip.follow(vipMemory.Epoch(), o)
		last := m.latest.Swap(&view{o, plan.Report})
		if last == nil {
			m.serve()
		}
		m.decided.send()
		if !plan.Eager || plan.Reason != reason || last == nil || last.State != o.State {
			changed = o.Now
		}
		if plan.Reason != reason {
			reason = plan.Reason
			m.Log.Info(reason)
		}
		m.keeper.hold(plan.Hold, o)
		m.tellPeers(o, plan)
		if exit := m.act(o, plan); exit {
			return nil
		}
		// A rewind that is cut short costs a new clone.
		if restarting && !m.jobs.snapshot()[ha.JobRewind].Running {
			return ErrRestart
		}

		sleep := restingInterval(o.State.Settings.TTL)
		if plan.Eager {
			// A step that is slow anyway can afford to be noticed a tenth later.
			sleep = min(sleep, max(eagerInterval, o.Now.Sub(changed)/10))
		}
		if m.watch != nil {
			m.watch.pace(sleep)
			sleep += sleep / 2 // each probe wakes the loop; this is for when one hangs
		}
		if plan.WakeAt != 0 {
			sleep = min(sleep, plan.WakeAt.Sub(now()))
		}
		select {
		case <-m.wakeup:
		case <-time.After(sleep):
		case <-m.Restart:
			restarting = true
		}
	}
}

func (m *member) observe() ha.Observation {
	raft := m.store.Status() // first: it vouches for a state at least as new as itself
	o := ha.Observation{
		Self: m.self(), Process: m.process, State: m.store.State(),
		Raft:     ha.Raft{Leader: raft.Leader, Applied: raft.Applied, Peers: raft.Peers, Problem: raft.Problem},
		Jobs:     m.jobs.snapshot(), // before what jobs change, so that a finished job's effects show
		Work:     m.record.get().Work,
		Stopping: m.ctx.Err() != nil,
	}
	o.Removed = m.removed.Load() || o.State.Removed(m.id)
	o.Hooks, o.Reloads = m.currentHooks()
	o.Proxied, o.Restores = m.Node.Proxy.Primary != "", m.Node.Clone
	if request := m.request.Load(); request != nil {
		o.Request = *request
	}
	if m.watch != nil {
		m.watch.observe(&o)
		m.server.SetMajor(o.State.Cluster.Major)
		o.Server.CanFallBack = m.setup.lastGood.differ(o.State.Settings)
	}
	o.VIP = m.vip.observe()
	o.Peers = m.peers.snapshot(m.gossip.Alive)
	o.Heard, o.Lease.Acks = m.keeper.observe(o.State.Lock.Epoch)
	o.Now, o.Wall = now(), time.Now()
	return o
}
