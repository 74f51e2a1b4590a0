package transport

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

const patience = 30 * time.Second

var server, client = Identity{"cluster", "server"}, Identity{"cluster", "client"}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// listen opens a port that echoes on Calls and Admission.
func listen(t *testing.T, self Identity, secrets string) *Port {
	keys, err := DeriveKeys(strings.Fields(secrets))
	must(t, err)
	p, err := Listen("127.0.0.1:0", keys)
	must(t, err)
	t.Cleanup(func() { _ = p.Close() })
	p.Become(self, func(node string) bool { return node == "removed" })
	for _, protocol := range []Protocol{Calls, Admission} {
		p.Handle(protocol, func(conn net.Conn) {
			defer conn.Close()
			_, _ = io.Copy(conn, conn)
		})
	}
	return p
}

func dial(t *testing.T, from, to *Port, node string, protocol Protocol) error {
	conn, err := from.Dial(t.Context(), to.Addr().String(), node, protocol)
	if err != nil {
		return err
	}
	defer conn.Close()
	return echo(conn)
}

func echo(conn net.Conn) error {
	defer time.AfterFunc(patience, func() { _ = conn.Close() }).Stop()
	if _, err := conn.Write([]byte("ping")); err != nil {
		return err
	}
	_, err := io.ReadFull(conn, make([]byte, 4))
	return err
}

func TestSecrets(t *testing.T) {
	for _, test := range []struct {
		client, server string
		want           error
	}{
		{"old", "old", nil},
		{"old", "new", ErrWrongSecret},
		// Neighbouring stages of a rotation.
		{"old", "old new", nil},
		{"old new", "new old", nil},
		{"new old", "new", nil},
		// A stage was skipped: only one side accepts the other.
		{"new old", "old", ErrWrongSecret},
		{"old", "new old", ErrWrongSecret},
	} {
		for _, protocol := range []Protocol{Calls, Admission} {
			if err := dial(t, listen(t, client, test.client), listen(t, server, test.server), server.Node, protocol); !errors.Is(err, test.want) {
				t.Errorf("%s from %q to %q: got %v, want %v", protocol, test.client, test.server, err, test.want)
			}
		}
	}
	if _, err := DeriveKeys(nil); err == nil {
		t.Error("derived keys from no secret")
	}
}

func TestIdentities(t *testing.T) {
	for name, test := range map[string]struct {
		from, to Identity
		node     string
		protocol Protocol
		want     error
	}{
		"another cluster":             {Identity{"other", "client"}, server, "server", Calls, ErrOtherCluster},
		"not a member yet":            {Identity{"", "client"}, server, "server", Calls, ErrOtherCluster},
		"neither is a member":         {Identity{"", "client"}, Identity{"", "server"}, "server", Calls, ErrNoCluster},
		"another node":                {client, server, "third", Calls, ErrOtherNode},
		"no node named":               {client, server, "", Calls, ErrOtherNode},
		"a removed node":              {Identity{"cluster", "removed"}, server, "server", Calls, ErrRemoved},
		"no handler":                  {client, server, "server", Raft, errBusy},
		"admission of a newcomer":     {Identity{"", "client"}, server, "", Admission, nil},
		"admission by the wrong node": {Identity{"", "client"}, server, "third", Admission, ErrOtherNode},
	} {
		if err := dial(t, listen(t, test.from, "s"), listen(t, test.to, "s"), test.node, test.protocol); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
	}
	if got := (hello{helloVersion + 1, Admission, client, ""}).refusal(server, nil); got != errVersion {
		t.Errorf("a newer version: %q", got)
	}
}

func connect(t *testing.T, p *Port) net.Conn {
	conn, err := net.Dial("tcp", p.Addr().String())
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	return conn
}

func wantHangUp(t *testing.T, conn net.Conn) {
	t.Helper()
	if answer, err := io.ReadAll(conn); len(answer) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("want a hang-up, got %q, %v", answer, err)
	}
}

func TestBadGreetings(t *testing.T) {
	p := listen(t, server, "s")
	good := hello{helloVersion, Calls, client, server.Node}
	long := good
	long.From.Node = strings.Repeat("x", maxHello)
	for name, test := range map[string]struct {
		tls      *tls.Config
		greeting any
	}{
		"plain text":     {nil, good},
		"no certificate": {&tls.Config{InsecureSkipVerify: true}, good},
		"TLS 1.2":        {&tls.Config{InsecureSkipVerify: true, Certificates: p.keys.tls().Certificates, MaxVersion: tls.VersionTLS12}, good},
		"oversized":      {p.keys.tls(), long},
		"malformed":      {p.keys.tls(), "hello"},
	} {
		t.Run(name, func(t *testing.T) {
			conn := connect(t, p)
			if test.tls != nil {
				conn = tls.Client(conn, test.tls)
			}
			_ = writeFrame(conn, test.greeting)
			wantHangUp(t, conn)
		})
	}
}

func TestSilentClients(t *testing.T) {
	t.Parallel()
	p, member := listen(t, server, "s"), listen(t, client, "s")
	first := connect(t, p)
	var last net.Conn
	for range maxHandshakes + 10 {
		last = connect(t, p)
	}
	conn, err := member.Dial(t.Context(), p.Addr().String(), server.Node, Calls)
	must(t, err)
	defer conn.Close()
	wantHangUp(t, first)

	// This one times out after the member's handshake would have.
	wantHangUp(t, connect(t, p))
	wantHangUp(t, last)
	must(t, echo(conn))
}

func TestRemovalEndsAKeptConnection(t *testing.T) {
	from, to := listen(t, client, "secret"), listen(t, server, "secret")
	var removed atomic.Bool
	to.Become(server, func(string) bool { return removed.Load() })
	conn, err := from.Dial(t.Context(), to.Addr().String(), server.Node, Calls)
	must(t, err)
	defer conn.Close()
	must(t, echo(conn))
	removed.Store(true)
	if echo(conn) == nil {
		t.Error("a removed node is still served")
	}
}
