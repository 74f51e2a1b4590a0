package proxy

import (
	"cmp"
	"context"
	"net/netip"
	"reflect"
	"slices"
	"time"
)

const (
	// shelfLife is how long targets are good for. After a stall of the whole
	// process, clients wait for the next ones.
	shelfLife = 2 * time.Second
	// drainTime covers the retransmission of a stopped server's last packets.
	drainTime = time.Second
)

// Targets says where a port leads. Servers are named by host:port.
type Targets struct {
	// Open take new sessions. If there is none, Why says why.
	Open []string
	Why  string
	// Closing means that they are about to stop, so that new clients do better to wait a moment.
	Closing bool
	// Keep may keep their sessions. Those of Drain get a moment to end by
	// themselves, and all others are cut.
	Keep, Drain []string
	// Writable and ReadOnly turn down a server that shows itself to be the opposite.
	Writable, ReadOnly bool
}

// server is what a port knows of one address.
type server struct {
	// clients have a session on it, or are getting one.
	clients map[*client]bool
	// encrypted counts those of them that are, by their host.
	encrypted map[netip.Addr]int
	// failedAt is set from a failed attempt until one succeeds.
	failedAt time.Time
}

// Set replaces the targets. It must be called several times a second, changed or not.
func (p *Port) Set(t Targets) {
	p.mu.Lock()
	defer p.mu.Unlock()
	same := !p.stale() && reflect.DeepEqual(t, p.targets)
	p.targets, p.setAt = t, time.Now()
	if same {
		return
	}
	close(p.changed)
	p.changed = make(chan struct{})
	for address, s := range p.servers {
		open := slices.Contains(t.Open, address)
		kept := open || slices.Contains(t.Keep, address)
		for c := range s.clients {
			switch {
			case c.pair == nil && !open:
				c.abandon()
			case kept || c.cut:
			case slices.Contains(t.Drain, address):
				c.cut = true
				time.AfterFunc(drainTime, func() { p.cut(c) })
			default:
				c.cut = true
				go p.cut(c) // a busy relay must not hold up the port
			}
		}
		if !kept && len(s.clients) == 0 {
			delete(p.servers, address)
		}
	}
}

func (p *Port) stale() bool { return time.Since(p.setAt) > shelfLife }

func (p *Port) cut(c *client) {
	select {
	case <-c.pair.Done():
	default:
		p.count(func(n *Counts) { n.Cut++ })
		c.pair.Cut()
	}
}

// choice is the server to try, or else why there is none.
type choice struct {
	Targets
	address string
	// doubtful is true if the last attempt on it failed.
	doubtful bool
	changed  <-chan struct{}
}

// choose enters c with the server that it is to try. If that ceases to be a
// target before c has a session, abandon is called.
func (p *Port) choose(c *client, hurried bool, abandon context.CancelFunc) choice {
	p.mu.Lock()
	defer p.mu.Unlock()
	ch := choice{Targets: p.targets, changed: p.changed}
	switch {
	case p.stale():
		ch.Why = "the agent has no current view of the cluster"
		return ch
	case ch.Closing && !hurried:
		ch.Why = "the server is about to stop"
		return ch
	case len(ch.Open) == 0:
		return ch
	}
	for _, address := range ch.Open {
		if p.servers[address] == nil {
			p.servers[address] = &server{clients: map[*client]bool{}, encrypted: map[netip.Addr]int{}}
		}
	}
	// Among equals, the servers take turns.
	p.turn++
	first := p.turn % len(ch.Open)
	ch.address = slices.MinFunc(slices.Concat(ch.Open[first:], ch.Open[:first]), func(a, b string) int {
		return p.compare(c, p.servers[a], p.servers[b])
	})
	s := p.servers[ch.address]
	ch.doubtful = !s.failedAt.IsZero()
	c.server, c.abandon, s.clients[c] = s, abandon, true
	if c.encrypted {
		s.encrypted[c.host]++
	}
	return ch
}

// compare is negative if a is the better server for c.
func (p *Port) compare(c *client, a, b *server) int {
	shunned := func(s *server) int64 { return int64(max(0, shunTime-time.Since(s.failedAt))) }
	together := 0
	// An encrypted cancel request looks like a new session, and can be sent to
	// one server only. It finds its session if all of that host's are in one place.
	if c.encrypted && !p.config.SpreadTLS {
		together = cmp.Compare(b.encrypted[c.host], a.encrypted[c.host])
	}
	return cmp.Or(cmp.Compare(shunned(a), shunned(b)), together, cmp.Compare(len(a.clients), len(b.clients)))
}

// leave undoes choose.
func (p *Port) leave(c *client) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s := c.server; s != nil {
		s.forgetEncryption(c)
		delete(s.clients, c)
		c.server = nil
	}
}

// unencrypted notes that c goes on without the encryption that it asked for.
func (p *Port) unencrypted(c *client) {
	p.mu.Lock()
	defer p.mu.Unlock()
	c.server.forgetEncryption(c)
}

func (s *server) forgetEncryption(c *client) {
	if c.encrypted {
		if s.encrypted[c.host]--; s.encrypted[c.host] == 0 {
			delete(s.encrypted, c.host)
		}
	}
	c.encrypted = false
}

// judge records how the attempt on c's server went.
func (p *Port) judge(c *client, failure error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.server.failedAt = (time.Time{}); failure != nil {
		c.server.failedAt = time.Now()
	}
}

// inUse lists the servers that have sessions.
func (p *Port) inUse() (addresses []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for address, s := range p.servers {
		if len(s.clients) > 0 {
			addresses = append(addresses, address)
		}
	}
	return addresses
}
