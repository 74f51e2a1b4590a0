package proxy

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/pgha/pgha/transport/proxy/internal/relay"
)

const (
	// dialTimeout allows for one lost SYN. A new dial then does better than the kernel's back-off.
	dialTimeout = 2 * time.Second
	// A failed attempt is repeated after a pause that doubles, or when the targets change.
	firstPause, longestPause = 20 * time.Millisecond, 500 * time.Millisecond
	// shunTime is how long other servers are preferred to one that has failed.
	shunTime = 3 * time.Second
	// closingWait is how long a client waits for the successor of a server that
	// is about to stop. The checkpoint before that may take much longer.
	closingWait = 2 * time.Second
)

var (
	errGone     = errors.New("the client is gone")
	errCancel   = errors.New("the client only wants to cancel a query")
	errLoopback = errors.New("that is a loopback address, where pg_hba.conf would take this client for a local one; " +
		"give the member another `advertise`, or correct /etc/hosts")
)

// upstream is a server that has taken a client.
type upstream struct {
	address string
	conn    *net.TCPConn
	// greeting is what it has said, and the client has not got yet.
	greeting []byte
}

// connect tries the targets until one takes the client, or the hold runs out.
func (c *client) connect() (upstream, error) {
	p, began := c.port, time.Now()
	present, gone := context.WithCancel(p.ctx)
	defer gone()
	defer time.AfterFunc(hangUpInterval, func() { c.watchHangUp(present, gone) }).Stop()
	ctx, stop := context.WithTimeout(present, p.config.Hold)
	defer stop()

	var cause string
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		up, ch, err := c.attempt(ctx, time.Since(began) >= min(closingWait, p.config.Hold/2))
		switch {
		case ch.address == "":
			cause = ch.Why
		case err == nil, errors.Is(err, errGone), errors.Is(err, errCancel):
			return up, err
		case cause == "" || ctx.Err() == nil:
			cause = fmt.Sprintf("the server at %s: %s", ch.address, err)
		}
		if pause == firstPause {
			p.count(func(n *Counts) { n.Held++ })
			defer p.count(func(n *Counts) { n.Held-- })
		}
		select {
		case <-ch.changed:
		case <-time.After(pause):
		case <-ctx.Done():
		}
		if present.Err() != nil {
			return upstream{}, errGone
		} else if ctx.Err() != nil {
			return upstream{}, fmt.Errorf("no server within %s: %s", p.config.Hold, cause)
		}
	}
}

// attempt tries one server. Until it succeeds, the client has had nothing that another could not say as well.
func (c *client) attempt(hold context.Context, hurried bool) (up upstream, ch choice, err error) {
	ctx, abandon := context.WithCancel(hold)
	defer abandon()
	c.encrypted = c.packet.kind != startup
	if ch = c.port.choose(c, hurried, abandon); ch.address == "" {
		return up, ch, nil
	}
	up.address = ch.address
	// Under encryption, the proxy would not see a server say that it is starting up.
	if ch.doubtful && c.encrypted {
		err = c.exchange(ctx, ch.address, ping, func(conn net.Conn) error {
			_, err := welcome(conn, Targets{})
			return err
		})
	}
	if err == nil {
		up.conn, err = c.dial(ctx, ch.address)
	}
	if err == nil {
		keep := context.AfterFunc(ctx, func() { _ = up.conn.Close() })
		if up.greeting, err = c.introduce(up.conn, ch.Targets); !keep() && err == nil {
			err = ctx.Err()
		}
		if err != nil {
			_ = up.conn.Close()
		}
	}
	switch {
	case errors.Is(err, errGone), errors.Is(err, errCancel):
	case err != nil && ctx.Err() != nil:
		err = errors.New("it does not answer")
	default:
		c.port.judge(c, err)
	}
	if err != nil {
		c.port.leave(c)
	}
	return up, ch, err
}

// introduce passes the client's packets on until the server's answer is one
// that binds the client to it, and returns that answer.
func (c *client) introduce(server net.Conn, t Targets) ([]byte, error) {
	for {
		if _, err := server.Write(c.packet.data); err != nil {
			return nil, err
		}
		switch c.packet.kind {
		case directTLS:
			return nil, nil
		case startup:
			return welcome(server, t)
		}
		answer := make([]byte, 1)
		if _, err := io.ReadFull(server, answer); err != nil || answer[0] != 'N' {
			return answer, err
		}
		if c.decline() != nil {
			return nil, errGone
		} else if c.packet.kind == cancel {
			return nil, errCancel
		} else if c.packet.kind == startup {
			c.port.unencrypted(c)
		}
	}
}

// welcome reads the answer to a startup packet, and fails if the client had better try again.
func welcome(server net.Conn, t Targets) ([]byte, error) {
	r := bufio.NewReaderSize(server, 1024)
	switch g, err := readGreeting(r); {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return nil, errors.New("it hung up")
	case err != nil:
		return nil, err
	case g.away != "":
		return nil, errors.New(g.away)
	case t.Writable && g.role == "on":
		return nil, errors.New("it is a standby")
	case t.ReadOnly && g.role == "off":
		return nil, errors.New("it is a primary")
	default:
		ahead, _ := r.Peek(r.Buffered())
		return append(g.data, ahead...), nil
	}
}

func (c *client) dial(ctx context.Context, address string) (*net.TCPConn, error) {
	dialer := net.Dialer{
		Timeout: dialTimeout, KeepAliveConfig: relay.KeepAlive,
		FallbackDelay: -1, // one descriptor at a time
		// This sees the address that a name has resolved to.
		Control: func(_, resolved string, _ syscall.RawConn) error { return mayReach(c.host, resolved) },
	}
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if failed, ok := errors.AsType[*net.OpError](err); ok {
		return nil, failed.Err // without the address again
	} else if err != nil {
		return nil, err
	}
	return conn.(*net.TCPConn), nil
}

// mayReach keeps other hosts' clients from the trust that loopback often has.
// A client on loopback could go there by itself.
func mayReach(client netip.Addr, address string) error {
	server, err := netip.ParseAddrPort(address)
	if ip := server.Addr().Unmap(); err == nil && (ip.IsLoopback() || ip.IsUnspecified()) && !client.IsLoopback() {
		return errLoopback
	}
	return err
}

// exchange sends data on a connection of its own, and has the answer read.
func (c *client) exchange(ctx context.Context, address string, data []byte, read func(net.Conn) error) error {
	conn, err := c.dial(ctx, address)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if _, err := conn.Write(data); err != nil {
		return err
	}
	return read(conn)
}
