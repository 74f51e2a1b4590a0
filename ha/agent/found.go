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
	running := false
	m, entered, err := a.enter(ctx, order, progress, func() (err error) {
		running, err = a.foundCluster(order, progress)
		return err
	})
	if running && a.record.isMember() {
		m, err = a.takeCharge(progress)
	}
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

// takeCharge ends the pause in which a running primary is adopted, once that has
// its lease. It goes on if the caller has hung up.
func (a *agent) takeCharge(progress func(string)) (*member, error) {
	m, err := a.current(a.ctx)
	if err == nil {
		err = m.awaitSettled(m.running, now(), progress)
	}
	if err == nil {
		_, err = setPause(false)(m, m.running, Order{}, progress)
	}
	if err != nil {
		return nil, fmt.Errorf("%w; the cluster is founded, but stays paused until `pgha resume`", err)
	}
	return m, nil
}

// foundCluster runs on the agent's context: a caller that hangs up does not cut
// initdb short. It reports whether it has found the server running.
func (a *agent) foundCluster(order Order, progress func(string)) (running bool, err error) {
	if a.Node.Witness {
		return false, errors.New("a witness cannot found a cluster: run `pgha init` on a node with data, then `pgha join` here")
	}
	if a.record.damage.Load() != nil {
		return false, a.record.whyOutside() // its cluster may well be running
	}
	server := postgres.New(a.Node, 0)
	if err := a.prepareFounder(server, order, progress); err != nil {
		return false, err
	}
	// Settings that the server refuses are easy to correct now, and hard once they are in Raft.
	if err := server.CheckSettings(a.ctx, a.Node.Bootstrap); err != nil {
		return false, fmt.Errorf("%w; correct [bootstrap] in %s, restart the agent and run `pgha init` again", err, a.Node.Path)
	}
	cluster := raftfsm.Cluster{ID: newID(), Name: a.Node.Cluster, ReplicationPassword: rand.Text(), RewindPassword: rand.Text()}
	progress("creating pgha's roles")
	createRoles := server.CreateRoles
	if running = server.Running(); running {
		createRoles = server.Enlist
	}
	if err := createRoles(a.ctx, passwords(cluster)); err != nil {
		return false, err
	}
	data, err := server.Inspect(a.ctx)
	if err != nil {
		return false, err
	}
	cluster.SystemID, cluster.Major = data.SystemID, data.Major
	return running, store.Found(a.path(raftDir), raftfsm.Found{
		Cluster: cluster, Settings: a.Node.Bootstrap, Founder: a.self(), History: data.History, Position: data.Position, Running: running,
	})
}

// prepareFounder leaves a primary in the data directory, which runs only if it did before.
func (a *agent) prepareFounder(server *postgres.Server, order Order, progress func(string)) error {
	if _, _, err := server.CheckBinaries(); err != nil {
		return err
	}
	dir, stage := server.DataDir(), a.record.get().Work.Stage
	empty, err := server.Empty()
	if err != nil {
		return err
	}
	if (empty || stage == ha.StageFilling) && !server.Running() {
		_, err := a.fill(server, func() error {
			if err := server.ClaimPlaces(a.ctx, postgres.Source{}); err != nil {
				return err
			} else if len(order.Restore) > 0 {
				return a.restoreFounder(server, order, progress)
			}
			progress("initdb in " + dir)
			return server.Initdb(a.ctx)
		})
		return err
	}
	if len(order.Restore) > 0 {
		return fmt.Errorf("%s is not empty: move it away to restore a backup, or leave --restore out to adopt it", dir)
	}

	progress("adopting the data in " + dir)
	data, err := server.Inspect(a.ctx)
	switch {
	case err != nil:
		return err
	case stage == ha.StageRewinding:
		return fmt.Errorf("a rewind of %s was interrupted, so its data cannot be trusted: found the cluster on another node", dir)
	case data.Standby || !data.RanAsPrimary:
		return fmt.Errorf("%s holds a standby: run `pgha join ADDRESS` to join its primary's cluster, or promote it first", dir)
	case !server.Running():
		// A Patroni that stops without a pause stops its primary too, and another takes over.
		if err := server.CheckUnmanaged(); err != nil {
			return err
		}
	}
	return a.checkAdoption(server)
}

// checkAdoption refuses data that pgha did not put there, where taking it over would surprise its owner.
func (a *agent) checkAdoption(server *postgres.Server) error {
	if server.Running() {
		if err := server.CheckUnmanaged(); err != nil {
			return err
		}
	}
	if err := server.CheckLayout(a.ctx); err != nil {
		return err
	}
	return a.record.setWork(ha.Work{Stage: ha.StageWhole})
}
