package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/postgres"
	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/raftfsm/store"
	"github.com/pgha/pgha/transport"
	"github.com/pgha/pgha/transport/rpc"
)

const (
	methodDescribe = "describe"
	methodAdmit    = "admit"

	// seedGrace is how long join waits for a member that is still starting.
	seedGrace = 10 * time.Second
	// admitTimeout leaves time for a failover away from this node's former self.
	admitTimeout = 2 * time.Minute
)

// application is a node's request to become a member.
type application struct {
	Cluster string       `json:"cluster"`
	Node    raftfsm.Node `json:"node"`
}

// join is `pgha join`.
func (a *agent) join(ctx context.Context, order Order, progress func(string)) (Outcome, error) {
	m, err := a.current(ctx)
	if err == nil {
		if outcome, stays, err := m.rejoin(ctx, order, progress); stays || err != nil {
			return outcome, err
		}
	}
	_, entered, err := a.enter(ctx, order, progress, func() error { return a.apply(ctx, order.Names, progress) })
	switch {
	case err != nil:
		return Outcome{}, err
	case !entered:
		return unchanged("%s is a member of the cluster %s already", a.Node.Name, a.Node.Cluster)
	case order.NoWait:
		return changed("%s joined the cluster %s", a.Node.Name, a.Node.Cluster)
	case a.Node.Witness:
		return changed("%s joined the cluster %s, and votes", a.Node.Name, a.Node.Cluster)
	}
	return changed("%s joined the cluster %s, streams and votes", a.Node.Name, a.Node.Cluster)
}

// apply checks everything that it can before the cluster hears of this node.
func (a *agent) apply(ctx context.Context, seeds []string, progress func(string)) error {
	if err := a.takeSecrets(a.Node.SecretFile); err != nil { // it may have been corrected after a refusal
		return err
	}
	var seed string
	var state *raftfsm.State
	err := awaitSeed(ctx, progress, func() (found bool, err error) {
		seed, state, err = a.describeAny(ctx, seeds)
		return err == nil, err
	})
	if err != nil {
		return fmt.Errorf("cannot join: %w", err)
	}
	if a.record.damage.Load() != nil {
		// It may have forgotten a vote or a promise, so it replaces its former self.
		if err := a.renew(); err != nil {
			return err
		}
	}
	self := a.self()
	if _, err := ha.CheckAdmission(state, a.Node.Cluster, self); err != nil {
		return err
	}
	if state.Removed(self.ID) { // an earlier attempt got halfway, and was cleared away
		if err := a.renew(); err != nil {
			return err
		}
		self = a.self()
	}
	if !self.Witness {
		if err := a.checkOwnData(ctx, state); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, admitTimeout)
	defer cancel()
	if state, err = a.askSeed(ctx, seed, methodAdmit, application{a.Node.Cluster, self}, progress); err != nil {
		return err
	}
	if aside, err := a.record.setAside(); err != nil {
		return err
	} else if aside != "" {
		progress("the damaged Raft state is kept in " + aside)
	}
	a.record.damage.Store(nil)
	return store.Join(a.path(raftDir), self.ID, state)
}

// awaitSeed repeats call for up to seedGrace, until it has found a member, and returns its last error.
func awaitSeed(ctx context.Context, progress func(string), call func() (found bool, err error)) error {
	giveUp := time.Now().Add(seedGrace)
	return poll(ctx, func() (bool, error) {
		if found, err := call(); found || errors.Is(err, transport.ErrWrongSecret) || time.Now().After(giveUp) {
			return true, err
		}
		progress("waiting for a member to answer")
		time.Sleep(200 * time.Millisecond)
		return false, nil
	})
}

func (a *agent) renew() error {
	err := a.record.renew()
	a.port.Become(transport.Identity{Node: a.record.get().ID}, nil)
	return err
}

func (a *agent) checkOwnData(ctx context.Context, state *raftfsm.State) error {
	server := postgres.New(a.Node, state.Cluster.Major)
	if _, _, err := server.CheckBinaries(); err != nil {
		return err
	}
	if empty, err := server.Empty(); err != nil || empty {
		return errors.Join(err, a.record.setWork(ha.Work{Stage: ha.StageNew}))
	}
	if stage := a.record.get().Work.Stage; stage != ha.StageNew && stage != ha.StageWhole {
		return nil // pgha's own unfinished work, which the member takes up
	}
	data, err := server.Inspect(ctx)
	if err == nil {
		err = ha.Foreign(state, a.Node.Name, data)
	}
	if err != nil {
		return fmt.Errorf("cannot join with what is in %s: %w; move it away, or set another data_dir", server.DataDir(), err)
	}
	if a.record.get().Work.Stage == ha.StageWhole {
		return nil // it has been a member before
	}
	if delayed, _ := server.ReplayDelay(ctx); delayed && a.tags.Load().ReplayDelay == 0 {
		return errors.New("this standby has a recovery_min_apply_delay: set tags.replay_delay to it, restart the agent and join again")
	}
	return a.checkAdoption(server)
}

// describeAny gets the cluster's state from the first seed that is a member.
func (a *agent) describeAny(ctx context.Context, seeds []string) (string, *raftfsm.State, error) {
	failures := []error{}
	for _, seed := range seeds {
		call, cancel := context.WithTimeout(ctx, 2*raftTimeout)
		state, err := a.askSeed(call, seed, methodDescribe, nil, nil)
		if cancel(); err == nil {
			return seed, state, nil
		}
		failures = append(failures, err)
	}
	return "", nil, cmp.Or(errors.Join(failures...), errors.New("name a member's address"))
}

func (a *agent) askSeed(ctx context.Context, seed, method string, body any, progress func(string)) (*raftfsm.State, error) {
	conn, err := a.port.Dial(ctx, seed, "", transport.Admission)
	if err != nil {
		return nil, err
	}
	state, err := callSeed(ctx, conn, method, body, progress)
	if err != nil && method == methodDescribe {
		err = fmt.Errorf("%s: %w", seed, err)
	}
	return state, err
}

func callSeed(ctx context.Context, conn net.Conn, method string, body any, progress func(string)) (*raftfsm.State, error) {
	state, err := rpc.Call[*raftfsm.State](ctx, conn, method, body, progress)
	if err == nil && (state == nil || state.Format != raftfsm.Format) {
		err = errors.New("it runs an incompatible version of pgha")
	}
	return state, err
}

// admissionMethods are the calls that a node serves to one that is no member.
func (a *agent) admissionMethods() rpc.Methods {
	m := a.member.Load()
	if m == nil {
		refuse := rpc.Handle(func(context.Context, any, func(string)) (any, error) { return nil, transport.ErrNoCluster })
		return rpc.Methods{methodDescribe: refuse, methodAdmit: refuse, methodMeet: rpc.Handle(a.serveMeet)}
	}
	return rpc.Methods{
		methodDescribe: rpc.Handle(func(context.Context, any, func(string)) (*raftfsm.State, error) { return m.store.State(), nil }),
		methodAdmit:    rpc.Handle(m.admit),
		methodMeet:     rpc.Handle(m.serveMeet),
	}
}

func (m *member) admit(ctx context.Context, app application, progress func(string)) (*raftfsm.State, error) {
	node := app.Node
	predecessor, err := ha.CheckAdmission(m.store.State(), app.Cluster, node)
	if err != nil {
		return nil, err
	}
	// This also proves that a predecessor at that address is gone.
	conn, err := m.port.Dial(ctx, node.Address, node.ID, transport.Admission)
	if err != nil {
		return nil, fmt.Errorf("%s cannot reach %s at its advertised address (%w): check advertise, and the firewall", m.Node.Name, node.Name, err)
	}
	_ = conn.Close()
	if predecessor.ID != "" {
		err := m.await(ctx, progress, func(v view) (string, error) {
			if err := ha.CheckLeave(v.Observation, v.report, predecessor); err != nil {
				return "waiting to replace the former " + node.Name + ": " + err.Error(), nil
			}
			return "", nil
		})
		if err == nil {
			err = m.remove(ctx, predecessor, false, progress)
		}
		if err != nil {
			return nil, err
		}
	}
	m.admitting.Lock()
	defer m.admitting.Unlock()
	if err := m.awaitShutOut(ctx, progress); err != nil {
		return nil, err
	}
	if err := m.commit(ctx, raftfsm.AddMember{Node: node}); err != nil {
		return nil, err
	}
	return m.store.State(), nil
}
