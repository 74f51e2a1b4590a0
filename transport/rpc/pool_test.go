package rpc

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
)

// peer counts the connections that are made to it, and can drop them.
type peer struct {
	t       *testing.T
	pool    Pool
	methods Methods
	conns   []net.Conn
	drop    context.CancelFunc
}

func (p *peer) dial(context.Context) (net.Conn, error) {
	ctx, drop := context.WithCancel(p.t.Context())
	conn := connect(p.t, func(_ context.Context, conn net.Conn) { p.methods.Serve(ctx, conn) })
	p.conns, p.drop = append(p.conns, conn), drop
	return conn, nil
}

func (p *peer) upper(text string, conns int) {
	p.t.Helper()
	got, err := Repeatable[string](p.t.Context(), &p.pool, "peer", p.dial, "upper", text)
	if got != strings.ToUpper(text) || err != nil || len(p.conns) != conns {
		p.t.Fatalf("got %.20q, %v over %d connections, want %d", got, err, len(p.conns), conns)
	}
}

func TestPoolKeepsAConnectionAcrossResultsAndErrors(t *testing.T) {
	p := &peer{t: t, methods: methods}
	// One of these lengths leaves the request's line end just past the reader's buffer.
	for length := range 600 {
		p.upper(strings.Repeat("a", length), 1)
	}
	if _, err := Repeatable[string](t.Context(), &p.pool, "peer", p.dial, "fail", nil); !errors.Is(err, RemoteError("it failed")) {
		t.Errorf("got %v", err)
	}
	p.upper("b", 1)
}

func TestPoolReplacesADeadConnection(t *testing.T) {
	p := &peer{t: t, methods: methods}
	p.upper("a", 1)
	p.drop()
	_, err := io.ReadAll(p.conns[0])
	must(t, err)
	p.upper("b", 2)
	p.pool.Retain(func(string) bool { return false })
	p.upper("c", 3)
	p.pool.Close()
	p.upper("d", 4)
	p.upper("e", 5)
}

func TestPoolNeverHandsOnALateAnswer(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan struct{})
	p := &peer{t: t, methods: Methods{"upper": methods["upper"], "wait": Handle(func(ctx context.Context, _ any, _ func(string)) (string, error) {
		cancel()
		<-ctx.Done()
		close(ended)
		return "late", nil
	})}}
	p.upper("a", 1)
	if _, err := Repeatable[string](ctx, &p.pool, "peer", p.dial, "wait", nil); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	<-ended
	p.upper("b", 2)
}
