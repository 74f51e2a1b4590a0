package transport

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/pgha/pgha/transport/crowd"
)

const (
	handshakeTimeout = 3 * time.Second
	// maxHandshakes bounds the memory that strangers can tie up.
	maxHandshakes = 128
	// maxServed bounds, for each protocol, what a member that misbehaves can.
	maxServed = 128
)

// Port is a node's TCP cluster port.
type Port struct {
	keys     *Keys
	listener net.Listener
	greeting crowd.Crowd

	mu          sync.Mutex
	self        Identity
	removed     func(node string) bool
	handlers    map[Protocol]func(net.Conn)
	served      map[Protocol]*crowd.Crowd
	turnTimeout time.Duration
}

// Listen opens the port. It refuses every protocol that has no handler.
func Listen(address string, keys *Keys) (*Port, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("open the cluster port: %w", err)
	}
	p := &Port{
		keys: keys, listener: listener, greeting: crowd.Crowd{Limit: maxHandshakes}, turnTimeout: raftTurnTimeout,
		served: map[Protocol]*crowd.Crowd{}, handlers: map[Protocol]func(net.Conn){},
	}
	go p.greeting.Accept(listener, p.greet)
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
	if p.served[protocol] == nil {
		p.served[protocol] = &crowd.Crowd{Limit: maxServed}
	}
}

func (p *Port) greet(raw net.Conn) {
	conn := tls.Server(raw, p.keys.tls())
	_ = conn.SetDeadline(time.Now().Add(handshakeTimeout))
	var h hello
	err := readFrame(conn, &h)
	p.greeting.Remove(raw)

	p.mu.Lock()
	self, removed, handler := p.self, p.removed, p.handlers[h.Protocol]
	p.mu.Unlock()

	if err == nil {
		refusal := h.refusal(self, removed)
		if refusal == "" && handler == nil {
			refusal = errBusy
		}
		if writeFrame(conn, welcome{refusal}) == nil && refusal == "" {
			_ = conn.SetDeadline(time.Time{})
			admitted := p.admit(conn, h.Protocol, true)
			if h.Protocol == Calls {
				admitted.removed = func() bool { return removed(h.From.Node) }
			}
			handler(admitted)
			return
		}
	}
	_ = raw.Close()
}

// Dial connects to the node with the given id. Only Admission may leave the id
// empty, and take whoever answers.
func (p *Port) Dial(ctx context.Context, address, node string, protocol Protocol) (net.Conn, error) {
	conn, err := p.dial(ctx, p.keys, address, node, protocol)
	if err != nil {
		return nil, err
	}
	return p.admit(conn, protocol, false), nil
}

// Knock connects for Admission to whoever answers, from a process that is no node.
func Knock(ctx context.Context, keys *Keys, address string) (net.Conn, error) {
	conn, err := new(Port).dial(ctx, keys, address, "", Admission)
	if err != nil {
		return nil, err
	}
	return conn, nil
}

// Try tells whether this node could talk to another if it had other keys.
func (p *Port) Try(ctx context.Context, keys *Keys, address, node string) error {
	conn, err := p.dial(ctx, keys, address, node, Admission)
	if err == nil {
		_ = conn.Close()
	}
	return err
}

func (p *Port) dial(ctx context.Context, keys *Keys, address, node string, protocol Protocol) (*tls.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	conn, err := (&tls.Dialer{Config: keys.tls()}).DialContext(ctx, "tcp", address)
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
		return conn.(*tls.Conn), nil
	case err == nil:
		err = w.Refusal
	case strings.Contains(err.Error(), "tls: bad certificate"):
		// We accept its secret but it does not accept ours. crypto/tls has no type for the alert.
		err = ErrWrongSecret
	}
	_ = conn.Close()
	return nil, fmt.Errorf("%s: %w", address, err)
}
