package relay

import (
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// linger is how long a client may go on sending after it has been given all
	// that its server sent. Closing on it at once would reset the connection,
	// and could cost it the last of that.
	linger = 2 * time.Second
	// cutPatience bounds how long a client that does not read can put off a cut.
	cutPatience = 10 * time.Second
)

// Pair is a client and its server.
type Pair struct {
	relay          *Relay
	serial         int32
	client, server end
	done           chan struct{}

	deadline          *time.Timer
	lingering, closed bool
}

// end is one socket of a pair.
type end struct {
	pair *Pair
	peer *end
	fd   int
	// backlog is what it has not taken yet. Meanwhile its peer is not read.
	backlog []byte
	// drained is set when it has no more to read, and shut when it takes no more.
	drained, shut bool
	// watched is what the epoll set has for it, or 0 if it is not in there.
	watched uint32
	// stalled is set while it has no TCP_USER_TIMEOUT.
	stalled bool
}

// Done is closed when both connections are.
func (p *Pair) Done() <-chan struct{} { return p.done }

// Cut lets nothing more through to the server, and waits for nothing more from
// it. The client still gets what has arrived, which may acknowledge a commit.
func (p *Pair) Cut() {
	p.relay.mu.Lock()
	defer p.relay.mu.Unlock()
	if p.closed {
		return
	}
	// With no linger, the kernel will not go on trying to deliver the client's last words.
	_ = unix.SetsockoptLinger(p.server.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
	_ = unix.Shutdown(p.server.fd, unix.SHUT_RD)
	p.server.shut, p.server.backlog = true, nil
	if p.deadline == nil {
		p.closeAfter(cutPatience)
	}
	p.settle()
}

// serve reads at most once, so that every pair gets its turn.
func (e *end) serve(events uint32, buffer []byte) {
	if events&(unix.EPOLLERR|unix.EPOLLHUP) != 0 {
		e.shut, e.backlog = true, nil
	}
	if backlog := e.backlog; backlog != nil && events&unix.EPOLLOUT != 0 {
		e.backlog = e.write(backlog)
	}
	if !e.readable() || events == unix.EPOLLOUT {
		return
	}
	switch n, err := receive(e.fd, buffer); {
	case errors.Is(err, unix.EAGAIN):
	case err != nil:
		e.drained, e.shut, e.backlog = true, true, nil
	case n == 0:
		e.drained = true
	default:
		e.peer.send(buffer[:n])
	}
}

func (e *end) readable() bool { return !e.drained && e.peer.backlog == nil }

func (e *end) send(data []byte) {
	if !e.shut && len(data) > 0 {
		e.backlog = slices.Clone(e.write(data))
	}
}

// write returns what is left to write, or nil.
func (e *end) write(data []byte) []byte {
	switch n, err := transmit(e.fd, data); {
	case errors.Is(err, unix.EAGAIN):
		return data
	case err != nil:
		e.shut = true // what it has sent can still be read
	case n < len(data):
		return data[n:]
	}
	return nil
}

// settle passes on the end of either direction, and has epoll watch for what is needed next.
func (p *Pair) settle() {
	ends := [...]*end{&p.client, &p.server}
	for _, e := range ends {
		if e.peer.drained && e.backlog == nil && !e.shut {
			_ = unix.Shutdown(e.fd, unix.SHUT_WR)
			e.shut = true
		}
	}
	if p.client.drained && p.client.shut && p.server.shut {
		p.close()
		return
	}
	if p.client.shut && !p.lingering {
		p.lingering = true
		p.closeAfter(linger)
	}
	for _, e := range ends {
		if e.watch(e.wanted()) != nil {
			p.close()
			return
		}
	}
}

func (e *end) wanted() (events uint32) {
	if e.readable() {
		events |= unix.EPOLLIN
	}
	if e.backlog != nil {
		events |= unix.EPOLLOUT
	}
	// A broken socket is reported for as long as it is in the set, so once is enough.
	if !e.shut {
		events |= unix.EPOLLERR
	}
	return events
}

func (e *end) watch(events uint32) error {
	op := unix.EPOLL_CTL_MOD
	switch {
	case events == e.watched:
		return nil
	case events == 0:
		op = unix.EPOLL_CTL_DEL
	case e.watched == 0:
		op = unix.EPOLL_CTL_ADD
	}
	e.watched = events
	return unix.EpollCtl(e.pair.relay.epoll, op, e.fd, &unix.EpollEvent{Events: events, Fd: int32(e.fd), Pad: e.pair.serial})
}

func (p *Pair) closeAfter(d time.Duration) {
	if p.deadline != nil {
		p.deadline.Stop()
	}
	p.deadline = time.AfterFunc(d, func() {
		p.relay.mu.Lock()
		defer p.relay.mu.Unlock()
		p.close()
	})
}

func (p *Pair) close() {
	if p.closed {
		return
	}
	p.closed = true
	if p.deadline != nil {
		p.deadline.Stop()
	}
	for _, e := range [...]*end{&p.client, &p.server} {
		if e.fd >= 0 {
			// Closing would not take it out of the set while a child that is being started shares it.
			_ = e.watch(0)
			delete(p.relay.ends, int32(e.fd))
			_ = unix.Close(e.fd)
		}
	}
	close(p.done)
}
