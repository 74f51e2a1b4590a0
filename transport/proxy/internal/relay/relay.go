// Package relay copies bytes between pairs of TCP connections.
//
// One goroutine serves many pairs from an epoll set of its own. A goroutine for
// each direction would cost more for each message, and a thousand busy ones
// would stand in the scheduler's queue ahead of the one that renews the lease.
package relay

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const bufferSize = 64 << 10

// Relay is one such goroutine, with its pairs.
type Relay struct {
	// mu guards all that follows, and every pair.
	mu     sync.Mutex
	epoll  int
	ends   map[int32]*end
	serial int32
	closed bool
	buffer [bufferSize]byte
}

// Start returns a relay that closes its pairs when ctx ends.
func Start(ctx context.Context) (*Relay, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("epoll_create1: %w", err)
	}
	if err := unix.SetNonblock(epoll, true); err != nil {
		return nil, errors.Join(err, unix.Close(epoll))
	}
	r := &Relay{epoll: epoll, ends: map[int32]*end{}}
	set := os.NewFile(uintptr(epoll), "epoll")
	context.AfterFunc(ctx, func() { _ = set.SetReadDeadline(time.Now()) })
	go r.run(set)
	go r.watchWindows(ctx)
	return r, nil
}

// run waits in Go's own poller, so that an idle relay holds no thread.
func (r *Relay) run(set *os.File) {
	defer set.Close()
	events := make([]unix.EpollEvent, 128)
	if raw, err := set.SyscallConn(); err == nil {
		count := 0
		poll := func(uintptr) bool {
			count = ready(r.epoll, events)
			return count > 0
		}
		for raw.Read(poll) == nil {
			r.serve(events[:count])
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
	for _, e := range r.ends {
		e.pair.close()
	}
}

func (r *Relay) serve(events []unix.EpollEvent) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, event := range events {
		// The serial tells a descriptor from one that had its number before.
		if e := r.ends[event.Fd]; e != nil && e.pair.serial == event.Pad {
			e.serve(event.Events, r.buffer[:])
			e.pair.settle()
		}
	}
}

// Join takes both connections over, also if it fails, and relays between them.
// The client first gets greeting.
func (r *Relay) Join(client, server *net.TCPConn, greeting []byte) (*Pair, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.serial++
	p := &Pair{relay: r, serial: r.serial, done: make(chan struct{})}
	p.client, p.server = end{pair: p, peer: &p.server}, end{pair: p, peer: &p.client}
	var errClient, errServer error
	p.client.fd, errClient = detach(client)
	p.server.fd, errServer = detach(server)
	err := errors.Join(errClient, errServer)
	if r.closed {
		err = net.ErrClosed
	}
	if err != nil {
		p.close()
		return nil, err
	}
	r.ends[int32(p.client.fd)], r.ends[int32(p.server.fd)] = &p.client, &p.server
	p.client.send(greeting)
	p.settle()
	return p, nil
}
