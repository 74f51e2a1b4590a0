package gossip

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"
)

const (
	tendInterval = time.Second
	// maxPeers leaves room for members that this node's state does not list yet.
	maxPeers = 256
)

type peer struct {
	// address is from the member record; empty for a peer known only by its messages.
	address string
	addr    netip.AddrPort
	alive   bool
	joining bool
	// newest is the latest stamp that it is known to have made.
	newest stamp
	// By kind, the last message from it and to it.
	last map[string]arrival
	sent map[string]departure
}

// peer finds or adds a peer. The caller holds g.mu.
func (g *Gossip) peer(id string) *peer {
	if g.peers[id] == nil && id != g.cfg.Self.Node && len(g.peers) < maxPeers && !slices.Contains(g.departed, id) {
		g.peers[id] = &peer{last: map[string]arrival{}, sent: map[string]departure{}}
	}
	return g.peers[id]
}

// SetMembers gives the members' addresses by node id, and the ids of former members.
func (g *Gossip) SetMembers(addresses map[string]string, departed []string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.departed = departed
	for _, id := range departed {
		delete(g.peers, id)
	}
	for id, address := range addresses {
		if p := g.peer(id); p != nil && p.address != address {
			p.address = address
			if addr, err := netip.ParseAddrPort(address); err == nil {
				p.addr = addr
			}
			select {
			case g.roster <- struct{}{}:
			default:
			}
		}
	}
}

func (g *Gossip) hasPeerAt(host netip.Addr) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, p := range g.peers {
		if p.addr.Addr() == host {
			return true
		}
	}
	return false
}

// Alive reports whether memberlist, which also probes through other members,
// takes a peer to be alive.
func (g *Gossip) Alive(id string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.peers[id] != nil && g.peers[id].alive
}

func (g *Gossip) setAlive(id string, alive bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if p := g.peer(id); p != nil {
		p.alive = alive
	}
}

// tend keeps looking for missing members: memberlist forgets a dead one after
// half a minute, and would never find it again.
func (g *Gossip) tend(ctx context.Context) {
	tick := time.NewTicker(tendInterval)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
		case <-g.roster:
		case <-ctx.Done():
			return
		}
		g.mu.Lock()
		for id, p := range g.peers {
			if p.address != "" && !p.joining && (!p.alive || !p.addr.IsValid()) {
				p.joining = true
				go g.join(ctx, id, p, p.address)
			}
		}
		g.mu.Unlock()
	}
}

// join also renews the peer's IP address, so that Send never waits for DNS.
func (g *Gossip) join(ctx context.Context, id string, p *peer, address string) {
	if addr, err := resolve(ctx, address); err == nil {
		g.mu.Lock()
		if p.address == address {
			p.addr = addr
		}
		g.mu.Unlock()
		_, _ = g.list.Load().Join([]string{id + "/" + addr.String()})
	}
	g.mu.Lock()
	p.joining = false
	g.mu.Unlock()
}

// resolve picks the address that net.Listen would: IPv4 if there is one.
func resolve(ctx context.Context, address string) (netip.AddrPort, error) {
	host, portText, err := net.SplitHostPort(address)
	if err != nil {
		return netip.AddrPort{}, err
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return netip.AddrPort{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return netip.AddrPort{}, err
	}
	best := addrs[0].Unmap()
	for _, addr := range addrs {
		if !best.Is4() && addr.Unmap().Is4() {
			best = addr.Unmap()
		}
	}
	return netip.AddrPortFrom(best, uint16(port)), nil
}
