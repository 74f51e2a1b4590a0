package agent

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/postgres"
	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/raftfsm/store"
)

// found is `pgha init`.
func (a *agent) found(ctx context.Context, order Order, progress func(string)) (Outcome, error) {
	m, entered, err := a.enter(ctx, order, progress, func() error { return a.foundCluster(progress) })
	switch {
	case err != nil:
		return Outcome{}, err
	case !entered:
		return unchanged("%s is a member of the cluster %s already", a.Node.Name, a.Node.Cluster)
	case order.NoWait:
		return changed("%s founded the cluster %s", a.Node.Name, a.Node.Cluster)
	}
	return changed("%s founded the cluster %s, and takes writes on port %d; on each other node, run `pgha join %s`",
		a.Node.Name, a.Node.Cluster, m.self().Port, a.Node.Advertise)
}

// enter has makeMember create the Raft directory, unless there is one, and
// waits for the member to do its part.
func (a *agent) enter(ctx context.Context, order Order, progress func(string), makeMember func() error) (m *member, entered bool, err error) {
	since := now()
	if !a.entering.TryLock() {
		progress("waiting for another init, join or recover")
		a.entering.Lock()
	}
	if entered = !a.record.isMember(); entered {
		if err = makeMember(); err == nil {
			signal(a.entered).send()
		}
	}
	a.entering.Unlock()
	if err == nil {
		m, err = a.current(ctx)
	}
	if err == nil && !order.NoWait {
		err = m.awaitSettled(ctx, since, progress)
	}
	return m, entered, err
}

// foundCluster runs on the agent's context: a caller that hangs up does not cut initdb short.
func (a *agent) foundCluster(progress func(string)) error {
	if a.Node.Witness {
		return errors.New("a witness cannot found a cluster: run `pgha init` on a node with data, then `pgha join` here")
	}
	if a.record.damage.Load() != nil {
		return a.record.whyOutside() // its cluster may well be running
	}
	server := postgres.New(a.Node, 0)
	if err := a.prepareFounder(server, progress); err != nil {
		return err
	}
	cluster := raftfsm.Cluster{ID: newID(), Name: a.Node.Cluster, ReplicationPassword: rand.Text(), RewindPassword: rand.Text()}
	progress("creating pgha's roles")
	if err := server.CreateRoles(a.ctx, passwords(cluster)); err != nil {
		return err
	}
	// Settings that the server refuses are easy to correct now, and hard once they are in Raft.
	if err := server.CheckSettings(a.ctx, a.Node.Bootstrap); err != nil {
		return fmt.Errorf("%w; correct [bootstrap] in %s, restart the agent and run `pgha init` again", err, a.Node.Path)
	}
	data, err := server.Inspect(a.ctx)
	if err != nil {
		return err
	}
	cluster.SystemID, cluster.Major = data.SystemID, data.Major
	return store.Found(a.path(raftDir), raftfsm.Found{
		Cluster: cluster, Settings: a.Node.Bootstrap, Founder: a.self(), History: data.History, Position: data.Position,
	})
}

// prepareFounder leaves a stopped primary in the data directory.
func (a *agent) prepareFounder(server *postgres.Server, progress func(string)) error {
	if _, _, err := server.CheckBinaries(); err != nil {
		return err
	}
	dir, stage := server.DataDir(), a.record.get().Work.Stage
	if server.Running() {
		return fmt.Errorf("PostgreSQL is running in %s: stop it, and run `pgha init` again", dir)
	}
	if empty, err := server.Empty(); err != nil {
		return err
	} else if empty || stage == ha.StageFilling {
		progress("initdb in " + dir)
		_, err := a.fill(server, func() error { return server.Initdb(a.ctx) })
		return err
	}

	progress("adopting the data in " + dir)
	data, err := server.Inspect(a.ctx)
	switch {
	case err != nil:
		return err
	case stage == ha.StageRewinding:
		return fmt.Errorf("a rewind of %s was interrupted, so its data cannot be trusted: found the cluster on another node", dir)
	case data.Standby || !data.RanAsPrimary:
		return fmt.Errorf("%s holds a standby: run `pgha join ADDRESS` to join its primary's cluster, or promote and stop it first", dir)
	}
	return server.CheckLayout(a.ctx)
}
