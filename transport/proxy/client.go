package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pgha/pgha/transport/proxy/internal/relay"
)

const (
	// packetTimeout is how long a client gets for a packet before its session.
	packetTimeout = 10 * time.Second
	// cancelTimeout bounds the delivery of a cancel request.
	cancelTimeout = 5 * time.Second
	// maxNegotiations allows for GSS and then TLS, as PostgreSQL does.
	maxNegotiations = 2
	hangUpInterval  = 200 * time.Millisecond
)

// client is one accepted connection.
type client struct {
	port   *Port
	conn   *net.TCPConn
	host   netip.Addr
	placed bool
	// packet is the one that has had no answer yet.
	packet       packet
	negotiations int

	// The rest is written under the port's lock.
	server    *server
	encrypted bool
	abandon   context.CancelFunc
	pair      *relay.Pair
	cut       bool
}

func (c *client) serve() {
	p := c.port
	defer c.release()
	stop := context.AfterFunc(p.ctx, func() { _ = c.conn.Close() })
	defer stop()
	if c.read() != nil {
		return
	}
	if c.packet.kind == cancel {
		c.forwardCancel()
		return
	}
	if !c.placed {
		if c.placed = p.takePlace(); !c.placed {
			c.refuse(tooManyConnections, fmt.Sprintf("this port has %d clients already, which is its limit (proxy.max_clients)", p.config.MaxClients),
				func(n *Counts) { n.Refused++ })
			return
		}
		p.surplus.Remove(c.conn)
	}
	switch up, err := c.connect(); {
	case errors.Is(err, errGone):
	case errors.Is(err, errCancel):
		c.forwardCancel()
	case err != nil:
		c.refuse(cannotConnectNow, err.Error(), func(n *Counts) { n.Expired++ })
	default:
		c.relay(up)
	}
}

func (c *client) release() {
	_ = c.conn.Close()
	c.port.leave(c)
	if c.placed {
		c.port.count(func(n *Counts) { n.Open-- })
	} else {
		c.port.surplus.Remove(c.conn)
	}
}

func (c *client) read() (err error) {
	_ = c.conn.SetDeadline(time.Now().Add(packetTimeout))
	c.packet, err = readPacket(c.conn)
	return err
}

// decline says no to encryption, and reads what the client sends instead.
func (c *client) decline() error {
	if c.negotiations++; c.negotiations > maxNegotiations {
		return errNotPostgres
	}
	if err := c.write([]byte{'N'}); err != nil {
		return err
	}
	return c.read()
}

func (c *client) write(data []byte) error {
	_ = c.conn.SetDeadline(time.Now().Add(packetTimeout))
	_, err := c.conn.Write(data)
	return err
}

// refuse tells the client why it gets no session. libpq shows no error that
// comes in place of encryption, so that is declined first.
func (c *client) refuse(code, cause string, tally func(*Counts)) {
	for c.packet.kind == negotiate && c.decline() == nil {
	}
	if c.packet.kind == cancel {
		c.forwardCancel()
		return
	}
	c.port.count(tally)
	c.port.warn(cause)
	if c.packet.kind == startup && c.packet.data != nil {
		_ = c.write(errorResponse(code, c.port.config.Name+": "+cause))
	}
}

// forwardCancel asks every server that has sessions, since their keys may be
// hidden by TLS. The others ignore a key that is not theirs. It returns when they
// have hung up, which a client takes to mean that its next query is safe.
func (c *client) forwardCancel() {
	ctx, stop := context.WithTimeout(c.port.ctx, cancelTimeout)
	defer stop()
	var sent sync.WaitGroup
	for _, address := range c.port.inUse() {
		sent.Go(func() {
			select {
			case c.port.cancels <- struct{}{}:
				defer func() { <-c.port.cancels }()
			case <-ctx.Done():
				return
			}
			_ = c.exchange(ctx, address, c.packet.data, func(conn net.Conn) error {
				_, err := io.CopyN(io.Discard, conn, maxGreeting)
				return err
			})
		})
	}
	sent.Wait()
}

func (c *client) relay(up upstream) {
	p := c.port
	p.mu.Lock()
	r := p.relays[p.counts.Sessions%uint64(len(p.relays))]
	p.counts.Sessions++
	p.mu.Unlock()
	pair, err := r.Join(c.conn, up.conn, up.greeting)
	if err != nil {
		p.warn(err.Error())
		return
	}
	p.mu.Lock()
	c.pair = pair
	// The targets may have changed since the server answered.
	if c.cut = !slices.Contains(p.targets.Open, up.address) && !slices.Contains(p.targets.Keep, up.address); c.cut {
		go p.cut(c)
	}
	p.mu.Unlock()
	<-pair.Done()
}

// watchHangUp calls gone if the client hangs up before ctx ends. It reads
// nothing, and so leaves alone whatever the client has sent ahead.
func (c *client) watchHangUp(ctx context.Context, gone func()) {
	raw, err := c.conn.SyscallConn()
	for err == nil {
		poll := []unix.PollFd{{Events: unix.POLLRDHUP}}
		err = raw.Control(func(fd uintptr) {
			poll[0].Fd = int32(fd)
			_, _ = unix.Poll(poll, 0)
		})
		if poll[0].Revents != 0 {
			break
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(hangUpInterval):
		}
	}
	gone()
}
