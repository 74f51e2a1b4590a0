// Package gossip carries what changes too often for Raft: liveness, and small
// messages between members. It is memberlist, encrypted, on the cluster port.
package gossip

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/pgha/pgha/transport"
)

const messageVersion = 1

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
	list   *memberlist.Memberlist
	addr   netip.AddrPort
	cancel context.CancelFunc
	roster chan struct{}

	mu       sync.Mutex
	serial   uint64
	peers    map[string]*peer
	departed []string
}

// envelope adds what memberlist leaves out: who sent a message, and a place in
// that sender's order, so that a replayed or overtaken one is dropped.
type envelope struct {
	Version int             `json:"v"`
	From    string          `json:"from"`
	Addr    netip.AddrPort  `json:"addr"`
	Order   order           `json:"order"`
	Kind    string          `json:"kind"`
	Body    json.RawMessage `json:"body"`
}

// order is a boot and a serial number within it.
type order [2]uint64

// Start opens the UDP side of the cluster port.
func Start(cfg Config) (*Gossip, error) {
	ctx, cancel := context.WithCancel(context.Background())
	g := &Gossip{cfg: cfg, cancel: cancel, roster: make(chan struct{}, 1), peers: map[string]*peer{}}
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
	conf.Logger = slog.NewLogLogger(g.cfg.Log.Handler(), slog.LevelDebug)
	conf.ProbeInterval, conf.ProbeTimeout, conf.TCPTimeout = 400*time.Millisecond, 200*time.Millisecond, 2*time.Second
	conf.SuspicionMaxTimeoutMult, conf.AwarenessMaxMultiplier = 2, 2
	conf.DeadNodeReclaimTime = time.Millisecond // an id may move to another address
	conf.EnableCompression = false
	if conf.Keyring, err = memberlist.NewKeyring(g.cfg.Keys.Gossip, g.cfg.Keys.Gossip[0]); err != nil {
		return err
	}
	wire, err := newWire(ctx, g.cfg, g.addr)
	if err != nil {
		return err
	}
	conf.Transport = wire
	if g.list, err = memberlist.Create(conf); err != nil {
		_ = wire.Shutdown()
	}
	return err
}

// Send sends a message to some peers, or with none named to all. It does not
// block, and it also tries peers that look dead. Any message may be lost.
func (g *Gossip) Send(kind string, body any, to ...string) {
	encoded, err := json.Marshal(body)
	if err != nil {
		g.cfg.Log.Error("cannot encode a gossip message", "kind", kind, "error", err)
		return
	}
	g.mu.Lock()
	g.serial++
	message, _ := json.Marshal(envelope{messageVersion, g.cfg.Self.Node, g.addr, order{g.cfg.Boot, g.serial}, kind, encoded})
	var nodes []*memberlist.Node
	for id, p := range g.peers {
		if p.addr.IsValid() && (len(to) == 0 || slices.Contains(to, id)) {
			nodes = append(nodes, &memberlist.Node{Name: id, Addr: p.addr.Addr().AsSlice(), Port: p.addr.Port()})
		}
	}
	g.mu.Unlock()
	for _, node := range nodes {
		_ = g.list.SendBestEffort(node, message)
	}
}

func (g *Gossip) receive(message []byte) {
	var e envelope
	if json.Unmarshal(message, &e) != nil || e.Version != messageVersion || e.From == g.cfg.Self.Node {
		return
	}
	g.mu.Lock()
	p := g.peer(e.From)
	fresh := p != nil && slices.Compare(e.Order[:], p.last[e.Kind]) > 0
	if fresh {
		p.last[e.Kind] = e.Order[:]
		if p.address == "" {
			p.addr = e.Addr
		}
	}
	g.mu.Unlock()
	if fresh {
		g.cfg.Receive(e.From, e.Kind, e.Body)
	}
}

// Close leaves without a goodbye, so that a restarting agent is not taken for gone.
func (g *Gossip) Close() error {
	g.cancel()
	return g.list.Shutdown()
}

// delegate receives memberlist's callbacks.
type delegate struct{ g *Gossip }

func (d delegate) NotifyMsg(message []byte)          { d.g.receive(message) }
func (d delegate) NotifyJoin(node *memberlist.Node)  { d.g.setAlive(node.Name, true) }
func (d delegate) NotifyLeave(node *memberlist.Node) { d.g.setAlive(node.Name, false) }
func (delegate) NotifyUpdate(*memberlist.Node)       {}
func (delegate) NodeMeta(int) []byte                 { return nil }
func (delegate) GetBroadcasts(int, int) [][]byte     { return nil }
func (delegate) LocalState(bool) []byte              { return nil }
func (delegate) MergeRemoteState([]byte, bool)       {}
