package agent

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/postgres"
	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/raftfsm/store"
	"github.com/pgha/pgha/transport"
)

// ending ends a membership because the cluster is replaced: by this node if
// there is a recovery, or else by another.
type ending struct{ recovery *ha.Recovery }

// end has the loop stop the server and return. Only the first call counts.
func (m *member) end(e *ending) bool {
	first := m.ending.CompareAndSwap(nil, e)
	m.removed.Store(true)
	m.wakeup.send()
	return first
}

// oust stops the server first, and then makes that last: the disk may be slow.
func (m *member) oust(o ousting) {
	m.entering.Lock() // keeps retire back
	defer m.entering.Unlock()
	if m.running.Err() == nil && m.end(&ending{}) {
		m.Log.Error(o.String())
		m.jobs.finish("ousting", now(), m.record.update(func(n *nodeRecord) { n.Ousted = o }))
	}
}

// recover is `pgha recover`.
func (a *agent) recover(ctx context.Context, order Order, progress func(string)) (Outcome, error) {
	since := now()
	m, err := a.current(ctx)
	var state *raftfsm.State
	switch {
	case err == nil:
		state = m.store.State()
	case a.record.damage.Load() == nil:
		return Outcome{}, err
	default:
		if state, err = store.Salvage(a.path(raftDir)); err != nil {
			return Outcome{}, fmt.Errorf("there is no state to recover from: %w", a.record.whyOutside())
		}
	}
	plan, err := a.planRecovery(ctx, m, state, order.Force, progress)
	aside := a.record.nextAside()
	switch {
	case err != nil:
		return Outcome{}, err
	case !plan.Needed && state.Recovered() && len(state.Members) == 1 && !order.DryRun && !order.NoWait:
		// A repeat, after a power loss perhaps, returns no earlier than the first would have.
		return Outcome{false, plan.Message}, m.awaitSettled(ctx, since, progress)
	case !plan.Needed:
		return unchanged("%s", plan.Message)
	case order.DryRun:
		return changed("%s.\nThe settings, the history and the events are kept, and the old Raft state goes to %s", plan.Message, aside)
	}

	a.Log.Warn("recovering: this node leaves its cluster to found the one that replaces it. " + plan.Loss)
	progress("stopping PostgreSQL, and founding the new cluster")
	if m == nil {
		_, _, err = a.enter(ctx, Order{NoWait: true}, progress, func() error { return a.refound(state, plan) })
	} else if m.end(&ending{&plan}) {
		err = m.awaitRetired(ctx)
	} else {
		err = errors.New("the cluster is being replaced already: see `pgha status`")
	}
	if err == nil {
		m, err = a.current(ctx)
	}
	if err == nil && !order.NoWait {
		if err = m.awaitSettled(ctx, since, progress); err == nil {
			m.admitting.Lock()
			defer m.admitting.Unlock()
			err = m.awaitShutOut(ctx, progress)
		}
	}
	if err != nil {
		return Outcome{}, err
	}
	doing := "takes writes"
	if order.NoWait {
		doing = "is being promoted"
	} else if state.Synchronous() && state.Settings.SynchronousModeStrict {
		doing = "is the primary; commits wait until a standby has joined (synchronous_mode_strict)"
	}
	return changed("%s recovered the cluster %s, and %s.\n%s.\nThe old Raft state is in %s.\nOn each other node, run `pgha join %s`",
		a.Node.Name, state.Cluster.Name, doing, plan.Loss, aside, a.Node.Advertise)
}

// planRecovery asks every member, until the answer has settled. m is nil on a
// node whose state is damaged.
func (a *agent) planRecovery(ctx context.Context, m *member, state *raftfsm.State, force bool, progress func(string)) (ha.Recovery, error) {
	for giveUp := now().Add(state.Settings.TTL + meetTimeout); ; time.Sleep(200 * time.Millisecond) {
		progress("asking the other members")
		met, failures := a.meetAll(ctx, a.addressesOfOthers(m, state), a.card())
		if errors.Is(failures, transport.ErrWrongSecret) {
			return ha.Recovery{}, fmt.Errorf("a member runs with another secret, so the cluster may be alive: "+
				"copy its secret_file here, and restart this agent (%w)", failures)
		}
		var survivors []ha.Survivor
		for _, address := range slices.Sorted(maps.Keys(met)) {
			switch c := met[address]; {
			case slices.Contains(c.Replaced, state.Cluster.ID):
				return ha.Recovery{}, fmt.Errorf("the cluster has been recovered already: run `pgha join %s`", c.Seed)
			case c.Cluster == state.Cluster.ID:
				survivors = append(survivors, ha.Survivor{ID: c.ID, Name: c.Name, Quorum: c.Quorum, Report: c.Report})
			}
		}
		v, err := a.viewOf(ctx, m, state)
		if err != nil {
			return ha.Recovery{}, err
		}
		plan, err := ha.PlanRecovery(v.Observation, v.report, survivors, force)
		if !plan.Unsettled || now() > giveUp {
			return plan, err
		}
	}
}

func (a *agent) addressesOfOthers(m *member, state *raftfsm.State) (addresses []string) {
	for _, other := range state.Members {
		if other.Name != a.Node.Name {
			if addresses = append(addresses, other.Address); m != nil {
				addresses = append(addresses, m.book.locate(other))
			}
		}
	}
	return slices.Compact(addresses)
}

// viewOf is the member's view, or with none what the disk shows.
func (a *agent) viewOf(ctx context.Context, m *member, state *raftfsm.State) (v view, err error) {
	if m != nil {
		return m.view(), ctx.Err()
	}
	was, ok := state.Named(a.Node.Name)
	if !ok {
		return v, fmt.Errorf("the state in %s has no member named %s", a.path(raftDir), a.Node.Name)
	}
	v.Now, v.State, v.Self, v.Work = now(), state, a.self(), a.record.get().Work
	if v.Self.ID = was.ID; !a.Node.Witness {
		v.Data, err = postgres.New(a.Node, state.Cluster.Major).Inspect(ctx)
	}
	return v, err
}

// refound makes the node the only member of a cluster that replaces old. Up to
// the appearance of nextRaftDir a power loss leaves it in the old cluster, and
// after that in the new one.
func (a *agent) refound(old *raftfsm.State, plan ha.Recovery) error {
	server := postgres.New(a.Node, old.Cluster.Major)
	if server.Running() {
		return fmt.Errorf("PostgreSQL is running in %s: stop it, and run `pgha recover` again", server.DataDir())
	}
	data, err := server.Inspect(a.ctx)
	if err != nil {
		return err
	}
	if a.record.damage.Load() != nil {
		if err := a.renew(); err != nil { // node.json may be what is damaged
			return err
		}
	}
	// Even the last primary starts a new timeline, so that whatever else was written shows as a fork.
	if err := server.MakeStandby(); err != nil {
		return err
	}
	cluster := old.Cluster
	cluster.ID, cluster.ReplicationPassword, cluster.RewindPassword = newID(), rand.Text(), rand.Text()
	state := old.Refound(raftfsm.Refounding{
		Cluster: cluster, Survivor: a.self(), History: data.History, Position: data.Position,
		Epoch: plan.Epoch, Timeline: plan.Timeline, Loss: plan.Loss,
	}, time.Now().UTC())
	a.reach("Refound")
	if err := store.Refound(a.path(nextRaftDir), state); err != nil {
		return err
	}
	a.reach("Swap")
	if err := a.record.finishSwap(); err != nil {
		return err
	}
	a.record.damage.Store(nil)
	return nil
}

// awaitShutOut comes before a recovered cluster's second member is added. Until
// then no commit waits for any name. From then on, a former member that still
// streamed could confirm commits in the name of a new one. The caller holds admitting.
func (m *member) awaitShutOut(ctx context.Context, progress func(string)) error {
	return m.await(ctx, progress, func(v view) (string, error) {
		switch state := m.store.State(); {
		case !state.Recovered() || len(state.Members) > 1:
			return "", nil
		case !v.report.Serving:
			return "waiting for " + m.Node.Name + " to take writes", nil
		}
		return "", m.shutOut(ctx)
	})
}

// shutOut puts a recovered cluster's passwords in force. The caller holds admitting.
func (m *member) shutOut(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	state := m.store.State()
	err := m.server.SetPasswords(ctx, m.postmaster(), passwords(state.Cluster))
	if err == nil && len(state.Members) == 1 {
		err = m.server.DisconnectMembers(ctx, m.postmaster())
	}
	if err != nil {
		return fmt.Errorf("cannot shut the former members out of PostgreSQL: %w", err)
	}
	return nil
}

// keepPasswords does that once in each epoch that this member serves: a failover
// may have lost the WAL that set them, and the command may have been cut short.
func (m *member) keepPasswords() {
	for done := uint64(0); m.store.State().Recovered(); {
		if v := m.latest.Load(); v != nil && v.report.Serving && v.State.Lock.Epoch != done {
			m.admitting.Lock()
			err := m.shutOut(m.running)
			m.admitting.Unlock()
			if m.jobs.finish("passwords", v.Now, err); err == nil {
				done = v.State.Lock.Epoch
			}
		}
		select {
		case <-time.After(time.Second):
		case <-m.running.Done():
			return
		}
	}
}
