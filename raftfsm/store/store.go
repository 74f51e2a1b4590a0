// Package store is a member's Raft peer: the log on bolt, snapshots, forwarding
// to the Raft leader, and the voters.
package store

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/transport"
	"github.com/pgha/pgha/transport/rpc"
)

// Config is what Open needs.
type Config struct {
	// Dir was made by Found or Join, for the member Self.
	Dir  string
	Self string
	Port *transport.Port
	Log  *slog.Logger
	// Changed is called, and must not block, when State or Status may have changed.
	Changed func()
	// Locate, if set, says where a member is, which its record may not say yet.
	Locate func(raftfsm.Member) string
}

// Store is an open Raft peer.
type Store struct {
	cfg  Config
	view *view
	fsm  *fsm
	disk *disk
	net  *network
	raft *raft.Raft

	// settledTerm is the term in which this peer, as leader, has applied all
	// that its predecessors committed.
	settledTerm atomic.Uint64
	// fetching holds the ids of the peers that are being asked for their state.
	fetching sync.Map
	calls    rpc.Pool

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

// Open starts the peer, on a directory that is new or has passed Check. State works at once, with or without a quorum.
func Open(cfg Config) (*Store, error) {
	state, err := Load(cfg.Dir, cfg.Self)
	if err != nil {
		return nil, err
	}
	s := &Store{cfg: cfg, view: newView(cfg, state)}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.fsm = newFSM(s.view)
	logger := newRaftLogger(cfg.Log)
	snapshots, err := openSnapshots(cfg.Dir, logger)
	if err != nil {
		return nil, err
	}
	if s.disk, err = openDisk(cfg.Dir, false); err != nil {
		return nil, err
	}
	s.disk.ctx = s.ctx
	s.net = newNetwork(s, logger)

	conf := raftConfig(cfg.Self, state.Settings.TTL)
	conf.Logger = logger
	peer, err := raft.NewRaft(conf, s.fsm, s.disk, s.disk, snapshots, s.net)
	if err != nil {
		s.cancel()
		_ = s.net.Close()
		_ = s.disk.Close()
		return nil, fmt.Errorf("open the Raft log in %s: %w", cfg.Dir, err)
	}
	s.raft = peer
	s.net.raft.Store(peer)
	s.workers.Go(func() { s.view.publish(s.ctx) })
	s.workers.Go(func() { s.watchLeader(conf.HeartbeatTimeout) })
	return s, nil
}

func raftConfig(self string, ttl time.Duration) *raft.Config {
	conf := raft.DefaultConfig()
	conf.LocalID = raft.ServerID(self)
	// An election takes up to five timeouts, and should be over when the
	// promises to a dead primary are. A needless one costs the primary nothing.
	timeout := min(max(ttl/8, 100*time.Millisecond), 500*time.Millisecond)
	conf.HeartbeatTimeout, conf.ElectionTimeout, conf.LeaderLeaseTimeout = timeout, timeout, timeout
	// Followers learn of commits sooner through Fetch, so idle appends can be rare.
	conf.CommitTimeout = 250 * time.Millisecond
	conf.SnapshotThreshold, conf.TrailingLogs, conf.SnapshotInterval = 256, 256, 30*time.Second
	conf.ShutdownOnRemove = false
	return conf
}

// paceHeartbeats saves idle CPU. A leader's own timeout sets only the gap between
// its heartbeats, a tenth to a fifth of it, so it can be longer than its followers'.
func (s *Store) paceHeartbeats(timeout time.Duration) {
	if _, leader := s.raft.LeaderWithID(); string(leader) == s.cfg.Self {
		const retransmission = 225 * time.Millisecond // one lost TCP segment must not cause an election
		timeout = max(timeout, 5*(timeout-retransmission))
	}
	conf := s.raft.ReloadableConfig()
	conf.HeartbeatTimeout, conf.ElectionTimeout = timeout, timeout
	if err := s.raft.ReloadConfig(conf); err != nil {
		s.cfg.Log.Warn("cannot set Raft's timeouts", "error", err)
	}
}

func (s *Store) watchLeader(timeout time.Duration) {
	changes := make(chan raft.Observation, 1)
	s.raft.RegisterObserver(raft.NewObserver(changes, false, func(o *raft.Observation) bool {
		_, ok := o.Data.(raft.LeaderObservation)
		return ok
	}))
	for {
		s.paceHeartbeats(timeout)
		var retry <-chan time.Time
		if term := s.raft.CurrentTerm(); s.raft.State() == raft.Leader && s.settledTerm.Load() != term {
			if wait(s.ctx, s.raft.Barrier(callTimeout)) == nil {
				s.settledTerm.Store(term)
			}
			retry = time.After(retryDelay)
		}
		s.cfg.Changed()
		select {
		case <-changes:
		case <-retry:
		case <-s.ctx.Done():
			return
		}
	}
}

// State is the newest committed state that this member knows and has stored.
// It never goes back, not even across a restart.
func (s *Store) State() *raftfsm.State { return s.view.current.Load() }

// Status is how the Raft peer is doing.
type Status struct {
	// Leader is empty while there is no quorum.
	Leader string
	// Applied is how far this peer's own copy of the log has been applied.
	Applied uint64
	// Peers is set on a leader whose State is up to date: true for a voter.
	Peers map[string]bool
	// Problem says why this peer cannot do its part.
	Problem string
}

// Status never waits for the network or the disk.
func (s *Store) Status() Status {
	_, leader := s.raft.LeaderWithID()
	applied := s.fsm.state.Load().Index
	status := Status{Leader: string(leader), Applied: applied, Problem: s.view.problem()}
	if damage := s.disk.damage.Load(); damage != nil {
		status.Leader, status.Problem = "", damage.Error()+": restart the agent, and it will say how to go on"
	} else if s.stalled() {
		status.Leader, status.Problem = "", "writes to state_dir hang or fail"
	} else if s.disk.refusing.Load() {
		status.Problem = "cannot write to the Raft log in state_dir, whose disk may be full"
	} else if s.fsm.stuck.Load() {
		status.Problem = raftfsm.ErrUnreadable.Error()
	}
	if status.Leader == s.cfg.Self && s.settledTerm.Load() == s.raft.CurrentTerm() && s.State().Index >= applied {
		status.Peers = map[string]bool{}
		for _, server := range s.raft.GetConfiguration().Configuration().Servers {
			status.Peers[string(server.ID)] = server.Suffrage == raft.Voter
		}
	}
	return status
}

func (s *Store) stalled() bool {
	return s.disk.damage.Load() != nil || s.disk.stalledFor() > s.State().Settings.TTL
}

func (s *Store) address(of raftfsm.Member) string {
	if s.cfg.Locate == nil {
		return of.Address
	}
	return s.cfg.Locate(of)
}

// AddPeer starts to replicate to a member, or makes it a voter.
func (s *Store) AddPeer(ctx context.Context, node raftfsm.Node, voter bool) error {
	add := s.raft.AddNonvoter
	if voter {
		add = s.raft.AddVoter
	}
	return wait(ctx, add(raft.ServerID(node.ID), raftAddress(node), 0, callTimeout))
}

// RemovePeer takes another member out of Raft.
func (s *Store) RemovePeer(ctx context.Context, id string) error {
	return wait(ctx, s.raft.RemoveServer(raft.ServerID(id), 0, callTimeout))
}

// HandLeadership makes another voter the Raft leader, with no election timeout.
func (s *Store) HandLeadership(ctx context.Context, to raftfsm.Node) error {
	return wait(ctx, s.raft.LeadershipTransferToServer(raft.ServerID(to.ID), raftAddress(to)))
}

// wait puts a deadline on a future, which by itself may block for ever.
func wait(ctx context.Context, future raft.Future) error {
	done := make(chan error, 1)
	go func() { done <- future.Error() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Close stops the peer.
func (s *Store) Close() error {
	stopped := s.raft.Shutdown()
	s.cancel()
	s.calls.Close()
	_ = s.net.Close()
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	if err := wait(ctx, stopped); err != nil {
		return fmt.Errorf("stop Raft: %w", err)
	}
	s.workers.Wait()
	return s.disk.Close()
}
