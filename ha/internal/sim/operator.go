package sim

import (
	"cmp"
	"errors"
	"strings"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/raftfsm"
)

// operate gives a command to any member. One that is refused is tried again for a while.
func (w *world) operate(t trouble, about *host) {
	tries := 3
	var try func()
	try = func() {
		err := errors.New("no agent answers")
		if a := pick(w, w.hosts...).agent; a != nil && a.stoppedUntil <= w.now && !w.calm {
			err = t.command(a, a.observe(), about)
			w.log("operator", "%s, about %s, on %s: %v", t.name, about.Name, a.h.Name, err)
		}
		if tries--; err != nil && tries > 0 {
			about = pick(w, w.hosts...)
			w.after(w.between(0, w.ttl/2), try)
		}
	}
	try()
}

func (a *agent) order(command raftfsm.Command) error {
	a.propose(command, func(error) {})
	return nil
}

func expect(o ha.Observation) raftfsm.Expect {
	return raftfsm.Expect{Revision: o.State.Revision, From: o.Self.ID}
}

func switchover(a *agent, o ha.Observation, _ *host) error {
	w := a.w
	var t raftfsm.Transfer
	if w.chance(0.2) && !o.State.Paused {
		t.At = o.Wall.Add(w.between(0, 2*w.ttl))
	}
	if o.State.Transfer.ID != 0 {
		return errors.New("another order stands")
	}
	return a.transfer(o, pick(w, "", pick(w, w.hosts...).Name), t)
}

func failover(a *agent, o ha.Observation, _ *host) error {
	return a.transfer(o, pick(a.w, a.w.hosts...).Name, raftfsm.Transfer{Failover: true, Force: a.w.chance(0.4)})
}

func (a *agent) transfer(o ha.Observation, name string, asked raftfsm.Transfer) error {
	t, _, err := ha.PlanTransfer(o, a.plan.Report, name, asked)
	if err != nil || t.Candidate == "" {
		return cmp.Or(err, errors.New("nothing to do"))
	}
	return a.order(raftfsm.OrderTransfer{Expect: expect(o), Transfer: t})
}

func cancel(a *agent, o ha.Observation, _ *host) error {
	if o.State.Transfer.ID == 0 {
		return errors.New("no order stands")
	}
	return a.order(raftfsm.EndTransfer{ID: o.State.Transfer.ID, Cause: "cancelled"})
}

func pause(a *agent, o ha.Observation, _ *host) error {
	return a.order(raftfsm.SetPause{Expect: expect(o), Paused: !o.State.Paused})
}

func changeLease(a *agent, o ha.Observation, _ *host) error {
	w, s := a.w, o.State.Settings
	if w.chance(0.8) {
		s.TTL = max(pick(w, w.ttl/3, w.ttl, 3*w.ttl), 500*ms)
	} else {
		s.FailsafeMode = !s.FailsafeMode
	}
	return a.order(raftfsm.SetSettings{Version: o.State.SettingsVersion, Settings: s, From: a.id})
}

func changeReplication(a *agent, o ha.Observation, _ *host) error {
	w, s := a.w, o.State.Settings
	switch w.rng.IntN(4) {
	case 0, 1:
		s.SynchronousMode = pick(w, config.SyncOff, config.SyncOn, config.SyncQuorum)
	case 2:
		s.SynchronousNodeCount = 1 + w.rng.IntN(3)
	case 3:
		s.SynchronousModeStrict = !s.SynchronousModeStrict
	}
	return a.order(raftfsm.SetSettings{Version: o.State.SettingsVersion, Settings: s, From: a.id})
}

func join(a *agent, _ ha.Observation, _ *host) error {
	for _, h := range a.w.hosts {
		if h.view == nil && h.on {
			return a.admit(h)
		}
	}
	return errors.New("every host is a member")
}

func (a *agent) admit(h *host) error {
	node := h.Node
	if a.h.view.Removed(node.ID) {
		h.renew()
		node = h.Node
	}
	if predecessor, err := ha.CheckAdmission(a.h.view, "main", node); err != nil || predecessor.ID != "" {
		return cmp.Or(err, errors.New("its former self is still a member"))
	}
	if len(h.data.log) == 0 && !h.data.torn {
		h.work = ha.Work{}
	}
	a.propose(raftfsm.AddMember{Node: node}, func(err error) {
		if err == nil && h.on && h.view == nil && h.ID == node.ID {
			h.view = a.h.view
			h.startAgent()
		}
	})
	return nil
}

func leave(a *agent, o ha.Observation, about *host) error {
	leaver, ok := o.State.Named(about.Name)
	if !ok {
		return errors.New("no such member")
	}
	if err := ha.CheckLeave(o, a.plan.Report, leaver); err != nil {
		return err
	}
	return a.order(raftfsm.BeginLeave{ID: leaver.ID})
}

func request(r ha.Request) func(*agent, ha.Observation, *host) error {
	return func(_ *agent, _ ha.Observation, about *host) error { return about.agent.ask(r) }
}

// ask withdraws a request that is not taken up, as a command that times out does.
func (a *agent) ask(r ha.Request) error {
	if a == nil || a.request != "" {
		return errors.New("its agent is away or busy")
	}
	needed, err := ha.CheckRequest(a.observe(), a.plan.Report, r)
	if needed {
		a.request = r
		a.after(10*time.Second, func() { a.request = "" })
		a.wake()
	}
	return err
}

func stopInOrder(_ *agent, _ ha.Observation, about *host) error {
	if a := about.agent; a != nil {
		a.stopping = true
		a.wake()
	}
	return nil
}

func changeTags(a *agent, _ ha.Observation, about *host) error {
	w := a.w
	about.Tags = config.Tags{
		NoFailover: w.chance(0.3), NoSync: w.chance(0.4), FailoverPriority: 1 + w.rng.IntN(2), SyncPriority: 1 + w.rng.IntN(2),
		CloneFrom: w.chance(0.3),
	}
	if w.chance(0.4) {
		about.Tags.ReplicateFrom = w.hosts[w.rng.IntN(len(w.hosts))].Name
	}
	return nil
}

// tidyUp is all that the operator does once the faults are over: undo their own
// pause, tags and schedule, repeat a join that was cut short, and run the
// reinit that a member asks for. Nobody forces anything.
func (w *world) tidyUp() {
	a := pick(w, w.hosts...).agent
	if a == nil {
		return
	}
	o := a.observe()
	if o.State.Paused {
		_ = pause(a, o, nil)
	} else if !o.State.Transfer.At.IsZero() {
		_ = cancel(a, o, nil)
	}
	for _, h := range w.hosts {
		h.Tags = plainTags
		if _, listed := o.State.Member(h.ID); listed && h.view == nil {
			_ = a.admit(h)
		}
		if h.agent != nil && strings.Contains(h.agent.plan.Reason, "run `pgha reinit") && h.agent.ask(ha.RequestReinit) == nil {
			w.log("operator", "reinit %s, which %s", h.Name, h.agent.plan.Reason)
			w.Reinitted++
		}
	}
}
