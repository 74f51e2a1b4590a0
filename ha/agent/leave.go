package agent

import (
	"cmp"
	"context"
	"errors"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/raftfsm"
)

// leave is `pgha leave`.
func (a *agent) leave(ctx context.Context, order Order, progress func(string)) (Outcome, error) {
	name := cmp.Or(order.name(), a.Node.Name)
	m, err := a.current(ctx)
	if errors.Is(err, errNoCluster) && name == a.Node.Name && a.record.damage.Load() == nil {
		return unchanged("%s is not in a cluster", name)
	} else if err != nil {
		return Outcome{}, err
	}
	state := m.store.State()
	leaver, ok := state.Named(name)
	if !ok {
		return unchanged("no member is named %s", name)
	}
	if err := m.check(ctx, func(v view) error { return ha.CheckLeave(v.Observation, v.report, leaver) }); err != nil {
		return Outcome{}, err
	}
	switch {
	case order.DryRun && leaver.ID == state.Primary.ID:
		return changed("%s will hand the primary role over and leave the cluster. Its data is kept", name)
	case order.DryRun:
		return changed("%s will leave the cluster. Its data is kept", name)
	}
	if err := m.remove(ctx, leaver, order.NoWait, progress); err != nil {
		return Outcome{}, err
	}
	if order.NoWait {
		return changed("%s is leaving the cluster", name)
	}
	return changed("%s left the cluster, and keeps its data", name)
}

func (m *member) remove(ctx context.Context, leaver raftfsm.Member, noWait bool, progress func(string)) error {
	if m.store.State().Removed(leaver.ID) {
		return nil
	}
	if err := m.commit(ctx, raftfsm.BeginLeave{ID: leaver.ID}); err != nil || noWait {
		return err
	}
	err := m.await(ctx, progress, func(v view) (string, error) {
		switch {
		case v.Removed || v.State.Removed(leaver.ID):
			return "", nil
		case v.State.Primary.ID == leaver.ID:
			return "handing the primary role over", nil
		}
		return "removing " + leaver.Name + " from the voters", nil
	})
	if err != nil || leaver.ID != m.id {
		return err
	}
	return m.awaitRetired(ctx)
}
