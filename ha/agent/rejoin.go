package agent

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/raftfsm/store"
)

// rejoin is `pgha join` on a member. It stays one, unless its cluster turns out to be replaced.
func (m *member) rejoin(ctx context.Context, order Order, progress func(string)) (outcome Outcome, stays bool, err error) {
	since, cluster, moved := now(), m.store.State().Cluster, false
	met, failures := m.meetNamed(ctx, order.Names, progress)
	var fellows []string
	var stranger error
	for address, theirs := range met {
		moved = m.heed(theirs) || moved
		if theirs.Cluster == cluster.ID {
			fellows = append(fellows, address)
		} else if theirs.Cluster != "" {
			stranger = fmt.Errorf("%s belongs to another cluster than this node does: run `pgha leave` here first", address)
		}
	}
	switch {
	case m.ending.Load() != nil:
		progress("leaving the cluster that `pgha recover` has replaced")
		return outcome, false, m.awaitRetired(ctx)
	case stranger != nil: // a mistyped address must not pass for success
		return outcome, true, stranger
	case len(fellows) == 0 && failures != nil && m.check(ctx, hasQuorum) != nil:
		return outcome, true, fmt.Errorf("%s has no quorum, and found no member: %w", m.Node.Name, failures)
	case moved:
		_, _ = m.meetAll(ctx, fellows, m.card()) // tells each where the others are
		outcome, _ = changed("%s has found the members that moved", m.Node.Name)
	default:
		outcome, _ = unchanged("%s is a member of the cluster %s already", m.Node.Name, cluster.Name)
	}
	if leads := m.view().leadsAmong(order.Names, met); len(leads) > 0 {
		for _, lead := range leads {
			m.leads.Store(lead, true)
		}
		outcome.Message += ", and keeps calling " + strings.Join(leads, ", ")
	}
	if order.NoWait {
		return outcome, true, nil
	}
	if moved && m.check(ctx, hasQuorum) != nil {
		if missing := m.view().unheard(); len(missing) > 0 {
			outcome.Message += "; it has no quorum yet: run `pgha join` with the address of " + strings.Join(missing, ", ")
			return outcome, true, nil
		}
	}
	return outcome, true, m.awaitSettled(ctx, since, progress)
}

// meetNamed gives members that are still starting time to answer, unless another has or none is needed.
func (m *member) meetNamed(ctx context.Context, addresses []string, progress func(string)) (met map[string]card, failures error) {
	known := func(address string) bool { return met[address].Cluster != "" || len(met[address].Replaced) > 0 }
	_ = awaitSeed(ctx, progress, func() (bool, error) {
		met, failures = m.meetAll(ctx, addresses, m.card())
		return slices.ContainsFunc(addresses, known) || hasQuorum(m.view()) == nil, failures
	})
	return met, failures
}

// leadsAmong picks the addresses at which a member that is still missing may yet turn up.
func (v view) leadsAmong(addresses []string, met map[string]card) []string {
	missing := v.unheard()
	for _, theirs := range met {
		missing = slices.DeleteFunc(missing, func(name string) bool { return theirs.Cluster != "" && name == theirs.Name })
	}
	return slices.DeleteFunc(slices.Clone(addresses), func(address string) bool {
		recorded := slices.ContainsFunc(v.State.Members, func(m raftfsm.Member) bool { return m.Address == address })
		return len(missing) == 0 || recorded || address == v.Self.Address || met[address].Cluster != ""
	})
}

func hasQuorum(v view) error {
	if v.Raft.Leader == "" {
		return store.ErrNoQuorum
	}
	return nil
}

func (v view) unheard() (names []string) {
	for _, m := range v.State.Members {
		if _, heard := v.reportOf(m.ID); !heard {
			names = append(names, m.Name)
		}
	}
	return names
}
