// Package crowd bounds the connections that a listener holds, in such a way
// that whoever opens too many loses their own.
package crowd

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// Crowd is a set of at most Limit connections.
type Crowd struct {
	Limit int

	mu      sync.Mutex
	members []member // oldest first
}

type member struct {
	conn net.Conn
	host netip.Addr // zero on a Unix socket
}

// Add takes conn in. To make room, it closes the oldest connection of the host
// that has the most. Refusing the newest would let idle ones lock everybody out.
func (c *Crowd) Add(conn net.Conn) {
	added := member{conn: conn}
	if addr, ok := conn.RemoteAddr().(*net.TCPAddr); ok {
		added.host = addr.AddrPort().Addr()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.members = append(c.members, added); len(c.members) <= c.Limit {
		return
	}
	counts, most := map[netip.Addr]int{}, 0
	for _, m := range c.members {
		counts[m.host]++
		most = max(most, counts[m.host])
	}
	i := slices.IndexFunc(c.members, func(m member) bool { return counts[m.host] == most })
	_ = c.members[i].conn.Close()
	c.members = slices.Delete(c.members, i, i+1)
}

// Remove forgets conn, and leaves it open.
func (c *Crowd) Remove(conn net.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.members = slices.DeleteFunc(c.members, func(m member) bool { return m.conn == conn })
}

// Accept adds each new connection, and serves it on a goroutine of its own. It
// returns only when the listener is closed.
func (c *Crowd) Accept(listener net.Listener, serve func(net.Conn)) {
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(50 * time.Millisecond) // out of file descriptors, most likely
			continue
		}
		c.Add(conn)
		go serve(conn)
	}
}
