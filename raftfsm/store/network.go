package store

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/transport"
)

// raftAddress names both the peer, which the handshake checks, and where it
// was when it joined. Its member record, where known, says where it is now.
func raftAddress(node raftfsm.Node) raft.ServerAddress {
	return raft.ServerAddress(node.ID + "@" + node.Address)
}

// network is Raft's transport. It embeds the concrete type to keep pre-vote.
type network struct {
	*raft.NetworkTransport
	store *Store
	raft  atomic.Pointer[raft.Raft]
}

func newNetwork(s *Store, logger hclog.Logger) *network {
	self, _ := s.State().Member(s.cfg.Self)
	layer := &streams{store: s, self: raftAddress(self.Node), incoming: make(chan net.Conn)}
	s.cfg.Port.Handle(transport.Raft, layer.deliver)
	return &network{store: s, NetworkTransport: raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: layer, Logger: logger, MaxPool: 2, MaxRPCsInFlight: 1, Timeout: callTimeout,
	})}
}

// AppendEntries works round two habits of Raft. A leader whose disk hangs
// keeps sending heartbeats, so nobody replaces it: here it falls silent. And
// after failures Raft leaves a peer alone for up to ten seconds, even when it
// is back and needed for the quorum: here the retries stay quick.
func (n *network) AppendEntries(id raft.ServerID, target raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	heartbeat := args.PrevLogEntry == 0 && len(args.Entries) == 0 && args.LeaderCommitIndex == 0
	for {
		if n.store.stalled() {
			return errors.New("this leader's log is stalled")
		}
		err := n.NetworkTransport.AppendEntries(id, target, args, resp)
		if err == nil || heartbeat || !n.stillReplicating(id, args.Term) {
			return err
		}
		select {
		case <-time.After(100 * time.Millisecond):
		case <-n.store.ctx.Done():
			return err
		}
	}
}

func (n *network) stillReplicating(id raft.ServerID, term uint64) bool {
	peer := n.raft.Load()
	return peer != nil && peer.State() == raft.Leader && peer.CurrentTerm() == term &&
		slices.ContainsFunc(peer.GetConfiguration().Configuration().Servers, func(s raft.Server) bool { return s.ID == id })
}

// streams is Raft's share of the cluster port.
type streams struct {
	store    *Store
	self     raft.ServerAddress
	incoming chan net.Conn
}

// closeWithStore ties a connection to the store's life, which Raft does not.
func (l *streams) closeWithStore(conn net.Conn) net.Conn {
	return &boundConn{conn, context.AfterFunc(l.store.ctx, func() { _ = conn.Close() })}
}

type boundConn struct {
	net.Conn
	unbind func() bool
}

func (c *boundConn) Close() error {
	c.unbind()
	return c.Conn.Close()
}

func (l *streams) deliver(conn net.Conn) {
	select {
	case l.incoming <- l.closeWithStore(conn):
	case <-l.store.ctx.Done():
	}
}

func (l *streams) Accept() (net.Conn, error) {
	select {
	case conn := <-l.incoming:
		return conn, nil
	case <-l.store.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (l *streams) Dial(target raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	id, address, _ := strings.Cut(string(target), "@")
	if member, ok := l.store.State().Member(id); ok {
		address = l.store.address(member)
	}
	// Half the timeout: a fresh attempt beats TCP's back-off once a link is back.
	ctx, cancel := context.WithTimeout(l.store.ctx, timeout/2)
	defer cancel()
	conn, err := l.store.cfg.Port.Dial(ctx, address, id, transport.Raft)
	if err != nil {
		return nil, err
	}
	return l.closeWithStore(conn), nil
}

func (l *streams) Close() error {
	l.store.cfg.Port.Handle(transport.Raft, nil)
	return nil
}

func (l *streams) Addr() net.Addr  { return l }
func (l *streams) Network() string { return "pgha" }
func (l *streams) String() string  { return string(l.self) }

func newRaftLogger(log *slog.Logger) hclog.Logger {
	// Raft complains at length about any dead peer. The agent says it once.
	level := hclog.Off
	if log.Enabled(context.Background(), slog.LevelDebug) {
		level = hclog.Info
	}
	return hclog.New(&hclog.LoggerOptions{
		Name: "raft", Level: level, DisableTime: true,
		Output: slog.NewLogLogger(log.Handler(), slog.LevelDebug).Writer(),
	})
}
