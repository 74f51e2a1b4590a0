// Package gossip carries what changes too often for Raft: liveness, and small
// messages between members. It is memberlist, encrypted, on the cluster port.
package gossip

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/pgha/pgha/transport"
)

// Config is what Start needs.
type Config struct {
	Self transport.Identity
	// Boot must be higher at every start of the node.
	Boot      uint64
	Listen    string
	Advertise string
	Keys      *transport.Keys
	Port      *transport.Port
	Log       *slog.Logger
	// Receive gets each fresh message. It must not block.
	Receive func(from, kind string, body json.RawMessage)
}

// Gossip is a running member of the gossip.
type Gossip struct {
	cfg    Config
	list   atomic.Pointer[memberlist.Memberlist]
	addr   netip.AddrPort
	cancel context.CancelFunc
	roster chan struct{}
	began  time.Time

	mu       sync.Mutex
	stamped  uint64
	peers    map[string]*peer
	departed []string
}

// Start opens the UDP side of the cluster port.
func Start(cfg Config) (*Gossip, error) {
	ctx, cancel := context.WithCancel(context.Background())
	g := &Gossip{cfg: cfg, cancel: cancel, roster: make(chan struct{}, 1), began: time.Now(), peers: map[string]*peer{}}
	if err := g.start(ctx); err != nil {
		cancel()
		return nil, fmt.Errorf("start gossip: %w", err)
	}
	go g.tend(ctx)
	return g, nil
}

func (g *Gossip) start(ctx context.Context) (err error) {
	if g.addr, err = resolve(ctx, g.cfg.Advertise); err != nil {
		return err
	}
	conf := memberlist.DefaultLANConfig()
	conf.Name, conf.Label = g.cfg.Self.Node, g.cfg.Self.Cluster
	conf.Delegate, conf.Events = delegate{g}, delegate{g}
	conf.Logger = log.New(&throttledLog{log: g.cfg.Log}, "", 0)
	conf.ProbeInterval, conf.ProbeTimeout, conf.TCPTimeout = 400*time.Millisecond, 200*time.Millisecond, 2*time.Second
	conf.GossipInterval = conf.ProbeInterval // news also rides on the probes
	conf.SuspicionMaxTimeoutMult, conf.AwarenessMaxMultiplier = 2, 2
	conf.DeadNodeReclaimTime = time.Millisecond // an id may move to another address
	conf.EnableCompression = false
	conf.Keyring = new(memberlist.Keyring)
	context.AfterFunc(ctx, g.cfg.Keys.WatchGossip(func(keys [][]byte) { install(conf.Keyring, keys) }))
	wire, err := newWire(ctx, g.cfg, g.addr, g.hasPeerAt)
	if err != nil {
		return err
	}
	conf.Transport = wire
	list, err := memberlist.Create(conf)
	if err != nil {
		_ = wire.Shutdown()
	}
	g.list.Store(list)
	return err
}

// install makes ring hold keys. None is refused: each is 32 bytes long.
func install(ring *memberlist.Keyring, keys [][]byte) {
	_ = ring.AddKey(keys[0])
	_ = ring.UseKey(keys[0])
	unwanted := func(key []byte) bool {
		return !slices.ContainsFunc(keys, func(wanted []byte) bool { return bytes.Equal(key, wanted) })
	}
	// Only from the end: RemoveKey shifts the rest in place, under a packet that is being read.
	for held := ring.GetKeys(); slices.ContainsFunc(held, unwanted); held = ring.GetKeys() {
		_ = ring.RemoveKey(held[len(held)-1])
	}
	for _, key := range keys {
		_ = ring.AddKey(key)
	}
}

// Close leaves without a goodbye, so that a restarting agent is not taken for gone.
func (g *Gossip) Close() error {
	g.cancel()
	return g.list.Load().Shutdown()
}

// delegate receives memberlist's callbacks.
type delegate struct{ g *Gossip }

func (d delegate) NotifyMsg(message []byte)          { d.g.receive(message, time.Now()) }
func (d delegate) NotifyJoin(node *memberlist.Node)  { d.g.setAlive(node.Name, true) }
func (d delegate) NotifyLeave(node *memberlist.Node) { d.g.setAlive(node.Name, false) }
func (delegate) NotifyUpdate(*memberlist.Node)       {}
func (delegate) NodeMeta(int) []byte                 { return nil }
func (delegate) GetBroadcasts(int, int) [][]byte     { return nil }
func (delegate) LocalState(bool) []byte              { return nil }
func (delegate) MergeRemoteState([]byte, bool)       {}
