package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	handshakeTimeout = 3 * time.Second
	// maxHandshakes bounds the memory that strangers can tie up.
	maxHandshakes = 128
)

// Port is a node's TCP cluster port.
type Port struct {
	keys     *Keys
	listener net.Listener

	mu       sync.Mutex
	self     Identity
	removed  func(node string) bool
	handlers map[Protocol]func(net.Conn)
	greeting []net.Conn // oldest first
}

// Listen opens the port. It refuses every protocol that has no handler.
func Listen(address string, keys *Keys) (*Port, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("open the cluster port: %w", err)
	}
	p := &Port{keys: keys, listener: listener, handlers: map[Protocol]func(net.Conn){}}
	go p.accept()
	return p, nil
}

// Addr is the address that the port listens on.
func (p *Port) Addr() net.Addr { return p.listener.Addr() }

// Close stops accepting connections.
func (p *Port) Close() error { return p.listener.Close() }

// Become sets who this node is. removed names the former members, to turn them away.
func (p *Port) Become(self Identity, removed func(node string) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.self, p.removed = self, removed
}

// Handle sets who serves a protocol, or with nil that nobody does. The handler
// owns the connection.
func (p *Port) Handle(protocol Protocol, handler func(net.Conn)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.handlers[protocol] = handler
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
		p.mu.Lock()
		if len(p.greeting) == maxHandshakes {
			// Drop the slowest, so that idle connections cannot lock members out.
			_ = p.greeting[0].Close()
			p.greeting = slices.Delete(p.greeting, 0, 1)
		}
		p.greeting = append(p.greeting, conn)
		p.mu.Unlock()
		go p.greet(conn)
	}
}

func (p *Port) greet(raw net.Conn) {
	conn := tls.Server(raw, p.keys.tls)
	_ = conn.SetDeadline(time.Now().Add(handshakeTimeout))
	var h hello
	err := readFrame(conn, &h)

	p.mu.Lock()
	p.greeting = slices.DeleteFunc(p.greeting, func(c net.Conn) bool { return c == raw })
	self, removed, handler := p.self, p.removed, p.handlers[h.Protocol]
	p.mu.Unlock()

	if err == nil {
		refusal := h.refusal(self, removed)
		if refusal == "" && handler == nil {
			refusal = errBusy
		}
		if writeFrame(conn, welcome{refusal}) == nil && refusal == "" {
			_ = conn.SetDeadline(time.Time{})
			handler(conn)
			return
		}
	}
	_ = raw.Close()
}

// Dial connects to the node with the given id. Only Admission may leave the id
// empty, and take whoever answers.
func (p *Port) Dial(ctx context.Context, address, node string, protocol Protocol) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	conn, err := (&tls.Dialer{Config: p.keys.tls}).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	deadline, _ := ctx.Deadline()
	_ = conn.SetDeadline(deadline)
	p.mu.Lock()
	self := p.self
	p.mu.Unlock()

	var w welcome
	if err = writeFrame(conn, hello{helloVersion, protocol, self, node}); err == nil {
		err = readFrame(conn, &w)
	}
	switch {
	case err == nil && w.Refusal == "":
		_ = conn.SetDeadline(time.Time{})
		return conn, nil
	case err == nil:
		err = w.Refusal
	case strings.Contains(err.Error(), "tls: bad certificate"):
		// We accept its secret but it does not accept ours. crypto/tls has no type for the alert.
		err = ErrWrongSecret
	}
	_ = conn.Close()
	return nil, fmt.Errorf("%s: %w", address, err)
}
