package transport

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"
)

func open(t *testing.T, from, to *Port, protocol Protocol) net.Conn {
	t.Helper()
	conn, err := from.Dial(t.Context(), to.Addr().String(), to.self.Node, protocol)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// readTurns serves a protocol that answers each turn of size bytes, and reports why it stopped.
func readTurns(p *Port, protocol Protocol, size int64) <-chan error {
	ended := make(chan error, 1)
	p.Handle(protocol, func(conn net.Conn) {
		defer conn.Close()
		var err error
		for err == nil {
			if _, err = io.CopyN(io.Discard, conn, size); err == nil {
				_, err = conn.Write([]byte("pong"))
			}
		}
		ended <- err
	})
	return ended
}

func wantEnd(t *testing.T, ended <-chan error, want error) {
	t.Helper()
	select {
	case err := <-ended:
		if !errors.Is(err, want) {
			t.Errorf("the handler ended with %v, want %v", err, want)
		}
	case <-time.After(patience):
		t.Errorf("the handler still reads, want %v", want)
	}
}

func TestATurnIsBoundedInSize(t *testing.T) {
	t.Parallel()
	p, member := listen(t, server, "s"), listen(t, client, "s")
	chunk := make([]byte, maxTurn[Gossip])
	readTurns(p, Gossip, maxTurn[Gossip])
	conn := open(t, member, p, Gossip)
	for range 3 { // the limit is on a turn, not on a connection
		_, err := conn.Write(chunk[4:])
		must(t, errors.Join(err, echo(conn)))
	}
	for _, protocol := range []Protocol{Gossip, Raft} {
		ended, conn := readTurns(p, protocol, 1<<40), open(t, member, p, protocol)
		for sent := int64(0); sent <= maxTurn[protocol]; sent += int64(len(chunk)) {
			_, _ = conn.Write(chunk)
		}
		wantEnd(t, ended, errOversized)
	}
}

func TestARaftStreamMayIdleButNotDawdle(t *testing.T) {
	t.Parallel()
	const timeout = 500 * time.Millisecond
	p, member := listen(t, server, "s"), listen(t, client, "s")
	p.mu.Lock()
	p.turnTimeout = timeout
	p.mu.Unlock()
	readTurns(p, Raft, 4)
	conn := open(t, member, p, Raft)
	must(t, echo(conn))
	time.Sleep(2 * timeout)
	must(t, echo(conn))

	ended, conn := readTurns(p, Raft, 1<<20), open(t, member, p, Raft)
	for giveUp := time.Now().Add(patience); len(ended) == 0; time.Sleep(timeout / 10) {
		if _, _ = conn.Write([]byte("x")); time.Now().After(giveUp) {
			t.Fatal("a trickle keeps a request open")
		}
	}
	wantEnd(t, ended, os.ErrDeadlineExceeded)
}

func TestAFloodDoesNotCutAMembersHandshake(t *testing.T) {
	t.Parallel()
	p := listen(t, server, "s")
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2)}}
	for {
		began := time.Now()
		raw, err := dialer.Dial("tcp", p.Addr().String())
		must(t, err)
		defer raw.Close()
		first := connect(t, p)
		for range maxHandshakes {
			connect(t, p)
		}
		wantHangUp(t, first)
		conn := tls.Client(raw, p.keys.tls())
		err = errors.Join(writeFrame(conn, hello{Version: helloVersion, Protocol: Admission}), readFrame(conn, &welcome{}), echo(conn))
		if err == nil || time.Since(began) < handshakeTimeout { // or else the machine was too slow to tell
			must(t, err)
			return
		}
	}
}

func TestIdleMembersAreBoundedAndLockNobodyOut(t *testing.T) {
	t.Parallel()
	p, member := listen(t, server, "s"), listen(t, client, "s")
	p.served[Calls].Limit = 4
	other, first := open(t, member, p, Admission), open(t, member, p, Calls)
	must(t, echo(first))
	for range 4 {
		must(t, echo(open(t, member, p, Calls)))
	}
	must(t, first.SetDeadline(time.Now().Add(patience)))
	wantHangUp(t, first)
	must(t, echo(other))
}

func rotate(t *testing.T, p *Port, secrets string) {
	t.Helper()
	changed, err := p.keys.Rotate(strings.Fields(secrets), func(*Keys) error { return nil })
	if !changed || err != nil {
		t.Fatalf("rotate to %q: %t, %v", secrets, changed, err)
	}
}

func TestRotation(t *testing.T) {
	p, member, thief := listen(t, server, "old"), listen(t, client, "old"), listen(t, client, "old new")
	toThief, fromThief := open(t, p, thief, Calls), open(t, thief, p, Calls)
	for _, secrets := range []string{"old new", "new old"} {
		for _, node := range []*Port{p, member} {
			rotate(t, node, secrets)
			must(t, errors.Join(dial(t, member, p, server.Node, Calls), dial(t, p, member, client.Node, Calls), echo(toThief), echo(fromThief)))
		}
	}
	kept := open(t, member, p, Calls)
	rotate(t, p, "new")
	must(t, echo(kept))
	for _, conn := range []net.Conn{toThief, fromThief} {
		_ = conn.SetDeadline(time.Now().Add(patience)) // it may be closed already
		wantHangUp(t, conn)
	}
	if err := dial(t, thief, p, server.Node, Calls); !errors.Is(err, ErrWrongSecret) {
		t.Errorf("a new connection with the old secret: %v", err)
	}

	changed, err := p.keys.Rotate([]string{"other"}, func(next *Keys) error {
		return p.Try(t.Context(), next, member.Addr().String(), client.Node)
	})
	if changed || !errors.Is(err, ErrWrongSecret) {
		t.Errorf("a rotation that was not approved: %t, %v", changed, err)
	}
	must(t, errors.Join(echo(kept), dial(t, member, p, server.Node, Calls)))
	if changed, err := p.keys.Rotate([]string{"new"}, nil); changed || err != nil {
		t.Errorf("the same secret again: %t, %v", changed, err)
	}

	must(t, kept.Close())
	member.keys.mu.Lock()
	defer member.keys.mu.Unlock()
	if n := len(member.keys.watchers); n > 2 { // it may still be closing those that p dialled
		t.Errorf("%d closed connections are still watched", n)
	}
}
