package gossip

import (
	"encoding/json"
	"net/netip"
	"slices"
	"time"

	"github.com/hashicorp/memberlist"
)

// Encryption does not stop a recorded packet from being sent again. So a message
// must be newer than the last of its kind from its sender. That proves nothing
// after this node's restart, or after a silence in which it missed any number of
// them: then the message must also echo a recent stamp of this node's own.
const (
	messageVersion = 1

	// freshFor is how long a silence, and how old an echo, may be.
	freshFor = 3 * time.Second
	// kindDoubt answers a message that was dropped for its echo. It carries a
	// stamp, with which the sender repeats what it sent in the last repeatFor.
	kindDoubt = "doubt"
	repeatFor = 500 * time.Millisecond

	maxKinds = 16
)

// envelope adds what memberlist leaves out: who sent a message, and when.
type envelope struct {
	Version int            `json:"v"`
	From    string         `json:"from"`
	Addr    netip.AddrPort `json:"addr"`
	Order   stamp          `json:"order"`
	// Echo is the newest of the recipient's stamps that the sender has seen.
	Echo stamp           `json:"echo"`
	Kind string          `json:"kind"`
	Body json.RawMessage `json:"body"`
}

// stamp is a node's boot, and the nanoseconds since. Only that node can tell its age.
type stamp [2]uint64

func (s stamp) after(other stamp) bool { return slices.Compare(s[:], other[:]) > 0 }

type arrival struct {
	order stamp
	// freshAt is when the last one was passed on.
	freshAt time.Time
}

type departure struct {
	body json.RawMessage
	at   time.Time
}

type packet struct {
	to      *memberlist.Node
	message []byte
}

// Send sends a message to some peers, or with none named to all. It does not
// block, and it also tries peers that look dead. Any message may be lost, and
// the latest of a kind may arrive twice.
func (g *Gossip) Send(kind string, body any, to ...string) {
	encoded, err := json.Marshal(body)
	if err != nil {
		g.cfg.Log.Error("cannot encode a gossip message", "kind", kind, "error", err)
		return
	}
	var packets []packet
	g.mu.Lock()
	now := time.Now()
	for id, p := range g.peers {
		if len(to) == 0 || slices.Contains(to, id) {
			p.sent[kind] = departure{encoded, now}
			packets = append(packets, g.pack(id, kind, encoded, now))
		}
	}
	g.mu.Unlock()
	g.post(packets)
}

// pack makes a packet for a known peer. The caller holds g.mu.
func (g *Gossip) pack(id, kind string, body json.RawMessage, now time.Time) packet {
	p := g.peers[id]
	g.stamped = max(g.stamped+1, uint64(now.Sub(g.began)))
	message, _ := json.Marshal(envelope{messageVersion, g.cfg.Self.Node, g.addr, stamp{g.cfg.Boot, g.stamped}, p.newest, kind, body})
	return packet{&memberlist.Node{Name: id, Addr: p.addr.Addr().AsSlice(), Port: p.addr.Port()}, message}
}

func (g *Gossip) post(packets []packet) {
	// memberlist delivers a first message before Create has returned.
	list := g.list.Load()
	for _, p := range packets {
		if list != nil && p.to.Addr != nil {
			_ = list.SendBestEffort(p.to, p.message)
		}
	}
}

func (g *Gossip) receive(message []byte, now time.Time) {
	var e envelope
	if json.Unmarshal(message, &e) != nil || e.Version != messageVersion {
		return
	}
	fresh, answers := g.judge(e, now)
	g.post(answers)
	if fresh {
		g.cfg.Receive(e.From, e.Kind, e.Body)
	}
}

// judge says whether to pass a message on, and what to send back.
func (g *Gossip) judge(e envelope, now time.Time) (fresh bool, answers []packet) {
	g.mu.Lock()
	defer g.mu.Unlock()
	p := g.peer(e.From)
	if p == nil {
		return false, nil
	}
	last, known := p.last[e.Kind]
	if !e.Order.after(last.order) || !known && len(p.last) == maxKinds {
		return false, nil
	}
	if e.Order.after(p.newest) {
		if p.newest = e.Order; p.address == "" {
			p.addr = e.Addr
		}
	}
	echoed := e.Echo[0] == g.cfg.Boot && e.Echo[1] <= g.stamped && now.Sub(g.began)-time.Duration(e.Echo[1]) < freshFor
	switch {
	case e.Kind == kindDoubt:
		for kind, sent := range p.sent {
			if now.Sub(sent.at) < repeatFor {
				answers = append(answers, g.pack(e.From, kind, sent.body, now))
			}
		}
	case echoed || now.Sub(last.freshAt) < freshFor:
		fresh, last.freshAt = true, now
	default:
		answers = append(answers, g.pack(e.From, kindDoubt, nil, now))
	}
	p.last[e.Kind] = arrival{e.Order, last.freshAt}
	return fresh, answers
}
