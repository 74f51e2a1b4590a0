package agent

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres"
	"github.com/pgha/pgha/postgres/guard"
	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/raftfsm/store"
	"github.com/pgha/pgha/transport"
	"github.com/pgha/pgha/transport/gossip"
)

// member is the agent while it belongs to a cluster.
type member struct {
	*agent
	id string
	// running ends when this run as a member does.
	running context.Context
	wakeup  signal

	store  *store.Store
	gossip *gossip.Gossip
	keeper *keeper
	peers  *peers
	book   *addressBook
	jobs   *jobs
	// events wait here until there is a quorum to record them.
	events chan raftfsm.Event
	// server and watch are nil on a witness.
	server *postgres.Server
	watch  *watch
	setup  setup
	// vip is nil without [vip].
	vip *virtualIP

	// leads has, as keys, the addresses from `pgha join` at which no member answered. They last while one is missing.
	leads sync.Map
	// admitting is held while a member is added.
	admitting sync.Mutex

	removed atomic.Bool
	// ending, if set, says why removed is: the cluster itself is being replaced.
	ending  atomic.Pointer[ending]
	request atomic.Pointer[ha.Request]
	latest  atomic.Pointer[view]
	retired chan struct{}
	// retireErr is set before retired is closed.
	retireErr error
}

// view is the last decision's input and report, for commands to read.
type view struct {
	ha.Observation
	report ha.Report
}

// signal wakes one goroutine, however often it is sent.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func now() lease.Instant { return lease.Instant(guard.Now()) }

// runMember returns when the agent stops, or the node has left the cluster.
func (a *agent) runMember() error {
	running, stop := context.WithCancel(context.Background())
	defer stop()
	m := &member{agent: a, id: a.record.get().ID, running: running, wakeup: newSignal(), retired: make(chan struct{})}
	state, err := store.Load(a.path(raftDir), m.id)
	if err != nil {
		return err
	}
	if err := m.checkIdentity(state); err != nil {
		return err
	}
	if err := m.open(state); err != nil {
		return err
	}
	var workers sync.WaitGroup
	workers.Go(func() { m.keeper.run(running) })
	workers.Go(m.deliverEvents)
	if m.watch != nil {
		go m.watch.run(running) // not awaited: it may hang with its disk
		go m.tidy()
		go m.keepPasswords()
	}
	if m.vip != nil {
		go m.vip.run()
	}
	a.Log.Info("running", "name", a.Node.Name, "id", m.id, "cluster", state.Cluster.Name)
	if err = m.loop(); err != nil {
		return err
	}

	stop()
	workers.Wait()
	m.vip.wait()
	a.port.Handle(transport.Calls, nil)
	if m.watch != nil {
		m.watch.close()
	}
	if err := errors.Join(m.gossip.Close(), m.store.Close()); err != nil || !m.latest.Load().Removed {
		return err
	}
	return m.retire()
}

// open starts the member's parts. If it fails the process exits, so it undoes nothing.
func (m *member) open(state *raftfsm.State) (err error) {
	// With the file always there, its loss cannot pass for never having promised.
	if !m.record.has(promiseFile) {
		if err := writeVersioned(m.path(promiseFile), lease.Record{}); err != nil {
			return err
		}
	}
	err = m.record.update(func(n *nodeRecord) {
		n.Voted, n.Boot = true, max(n.Boot+1, uint64(time.Now().UnixMicro()))
		if n.Ousted.Cluster != state.Cluster.ID {
			n.Ousted = ousting{}
		}
	})
	if err != nil {
		return err
	}
	if m.record.get().Ousted.Cluster != "" {
		m.end(&ending{}) // the last agent did not get that far
	}
	m.book = newAddressBook(m.id, whereabouts{m.Node.Advertise, m.record.get().Boot})
	m.jobs, m.events = newJobs(m.running, m.wakeup, m.Log), make(chan raftfsm.Event, 32)
	m.peers = &peers{reports: map[string]ha.Peer{}}
	if m.keeper, err = newKeeper(m); err != nil {
		return err
	}
	if !m.Node.Witness {
		m.server = postgres.New(m.Node, state.Cluster.Major)
		m.watch = newWatch(m)
		if m.vip, err = newVirtualIP(m); err != nil {
			return err
		}
		if err := readVersioned(m.path(lastGoodFile), &m.setup.lastGood); err != nil {
			m.Log.Warn("there is no configuration to fall back on", "error", err)
		}
		if err := m.server.StorePasswords(passwords(state.Cluster)); err != nil {
			return err
		}
	}
	m.store, err = store.Open(store.Config{Dir: m.path(raftDir), Self: m.id, Port: m.port, Log: m.Log, Changed: m.wakeup.send, Locate: m.book.locate})
	if err != nil {
		return err
	}
	identity := transport.Identity{Cluster: state.Cluster.ID, Node: m.id}
	m.port.Become(identity, func(node string) bool { return m.store.State().Removed(node) })
	m.gossip, err = gossip.Start(gossip.Config{
		Self: identity, Boot: m.record.get().Boot, Listen: m.Node.Listen, Advertise: m.Node.Advertise,
		Keys: m.keys, Port: m.port, Log: m.Log, Receive: m.receive,
	})
	return err
}

// serve opens the member to commands, once there is a view for them to read.
func (m *member) serve() {
	methods := m.peerMethods()
	m.port.Handle(transport.Calls, func(conn net.Conn) { methods.Serve(m.running, conn) })
	m.member.Store(m)
	go m.seek()
}

func passwords(c raftfsm.Cluster) postgres.Passwords {
	return postgres.Passwords{Replication: c.ReplicationPassword, Rewind: c.RewindPassword}
}

// retire turns a removed member back into a node that waits for a cluster, or
// into the first member of a recovered one.
func (m *member) retire() error {
	m.entering.Lock()
	defer m.entering.Unlock()
	defer close(m.retired)
	defer m.decided.send()
	defer m.member.Store(nil)
	v, end := m.latest.Load(), m.ending.Load()
	if end != nil && end.recovery != nil {
		if m.retireErr = m.refound(v.State, *end.recovery); m.record.has(nextRaftDir) {
			return m.retireErr // half done, which the next agent finishes
		}
		return nil // done, or still a member of the old cluster
	}
	m.retireErr = m.becomeOutsider(v, end != nil)
	return m.retireErr
}

func (m *member) becomeOutsider(v *view, keepRaft bool) (err error) {
	data := v.Data
	if m.server != nil && data.SystemID == "" {
		data, _ = m.server.Inspect(context.WithoutCancel(m.ctx)) // it was out before its first probe
	}
	if data.SystemID == v.State.Cluster.SystemID {
		if err := m.server.MakeStandby(); err != nil {
			return err
		}
	}
	if keepRaft {
		_, err = m.record.setAside()
	} else {
		err = m.record.discard()
	}
	if err != nil {
		return err
	}
	m.Log.Info("left the cluster")
	return m.renew()
}

func (m *member) awaitRetired(ctx context.Context) error {
	select {
	case <-m.retired:
		return m.retireErr
	case <-ctx.Done():
		return ctx.Err()
	}
}

// tidy bounds what pgha keeps in state_dir.
func (m *member) tidy() {
	for {
		retention := m.store.State().Settings.ForkRetention
		err := m.server.RotateLog()
		if retention > 0 {
			removed, pruneErr := m.server.PruneForks(retention)
			for _, path := range removed {
				m.note("prune", fmt.Sprintf("%s removed %s, which was older than fork_retention", m.Node.Name, path))
			}
			err = errors.Join(err, pruneErr)
		}
		m.jobs.finish("tidy", now(), err)
		select {
		case <-time.After(10 * time.Second):
		case <-m.running.Done():
			return
		}
	}
}
