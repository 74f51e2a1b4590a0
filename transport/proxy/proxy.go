// Package proxy passes PostgreSQL's clients on to the servers that it is told
// of, and holds them while there is none. It reads no more of a connection than
// its unencrypted beginning.
package proxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pgha/pgha/transport/crowd"
	"github.com/pgha/pgha/transport/proxy/internal/relay"
)

const (
	// maxSurplus bounds the connections beyond the cap, which are there to cancel or to be refused.
	maxSurplus = 64
	// maxCancels bounds the connections that carry cancel requests to servers.
	maxCancels = 32
	maxRelays  = 8
)

// Config describes one port.
type Config struct {
	// Name says whose proxy this is, at the start of the errors that clients get.
	Name   string
	Listen string
	// Freebind allows an address that the host does not have yet.
	Freebind bool
	// Hold is how long a client may wait for a server.
	Hold       time.Duration
	MaxClients int
	// SpreadTLS gives up keeping a host's encrypted connections on one server.
	SpreadTLS bool
	Log       *slog.Logger
}

// Counts is what a port is doing, and has done.
type Counts struct {
	// Open is the clients that have a place, of Limit. Held is those of them that wait for a server.
	Open, Held, Limit int
	// Sessions were passed on, and Cut of them ended by the proxy. Refused met
	// the cap, and Expired the end of the hold.
	Sessions, Cut, Refused, Expired uint64
}

// Port is one listening port.
type Port struct {
	config   Config
	ctx      context.Context
	listener net.Listener
	relays   []*relay.Relay
	surplus  crowd.Crowd
	cancels  chan struct{}
	// warned is when the log was last told of a refusal.
	warned atomic.Pointer[time.Time]

	mu      sync.Mutex
	counts  Counts
	targets Targets
	setAt   time.Time
	// changed is closed, and replaced, when the targets change.
	changed chan struct{}
	servers map[string]*server
	turn    int
}

// Room is the highest MaxClients with which so many ports together use at most
// half of this process's file descriptors.
func Room(ports int) (int, error) {
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil {
		return 0, fmt.Errorf("read the limit on open files: %w", err)
	}
	return room(int(min(limit.Cur, 1<<30)), ports), nil
}

func room(files, ports int) int {
	const fixed = 2 + maxSurplus + maxCancels + 2*maxRelays
	return max(0, (files/2/ports-fixed)/2)
}

// Listen opens a port, which serves until ctx ends. It has no targets yet.
func Listen(ctx context.Context, config Config) (*Port, error) {
	listen := net.ListenConfig{KeepAliveConfig: relay.KeepAlive}
	listen.SetMultipathTCP(false) // it has no TCP_USER_TIMEOUT
	if config.Freebind {
		listen.Control = freebind
	}
	listener, err := listen.Listen(ctx, "tcp", config.Listen)
	if err != nil {
		return nil, err
	}
	p := &Port{
		config: config, ctx: ctx, listener: listener, surplus: crowd.Crowd{Limit: maxSurplus}, cancels: make(chan struct{}, maxCancels),
		counts: Counts{Limit: config.MaxClients}, changed: make(chan struct{}), servers: map[string]*server{},
	}
	// Few enough that the lease never queues behind more than one on a processor.
	for range min(max(1, runtime.GOMAXPROCS(0)/2), maxRelays) {
		r, err := relay.Start(ctx)
		if err != nil {
			return nil, errors.Join(err, listener.Close())
		}
		p.relays = append(p.relays, r)
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	go p.accept()
	return p, nil
}

func freebind(_, _ string, raw syscall.RawConn) (err error) {
	// IPv6 sockets take this option too.
	closed := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_FREEBIND, 1) })
	return errors.Join(closed, err)
}

// Counts may be called at any time.
func (p *Port) Counts() Counts {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.counts
}

func (p *Port) count(change func(*Counts)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change(&p.counts)
}

func (p *Port) accept() {
	for {
		conn, err := p.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(50 * time.Millisecond) // out of file descriptors, most likely
			continue
		}
		c := &client{port: p, conn: conn.(*net.TCPConn), host: conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()}
		if c.placed = p.takePlace(); !c.placed {
			p.surplus.Add(conn)
		}
		go c.serve()
	}
}

func (p *Port) takePlace() (ok bool) {
	p.count(func(c *Counts) {
		if ok = c.Open < c.Limit; ok {
			c.Open++
		}
	})
	return ok
}

// warn logs at most one refusal in ten seconds.
func (p *Port) warn(cause string) {
	if last := p.warned.Load(); (last == nil || time.Since(*last) > 10*time.Second) && p.warned.CompareAndSwap(last, new(time.Now())) {
		p.config.Log.Warn("the proxy refuses clients", "port", p.config.Listen, "cause", cause)
	}
}
