package proxy

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"io"
	"log/slog"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

const patience = time.Minute

var (
	hello        = request(pgproto3.ProtocolVersionNumber, "user\x00app\x00\x00")
	askTLS       = request(sslCode, "")
	askGSS       = request(gssCode, "")
	askPassword  = encode(&pgproto3.AuthenticationSASL{AuthMechanisms: []string{"SCRAM-SHA-256"}})
	startingUp   = errorResponse(cannotConnectNow, "the database system is starting up")
	no, yes      = []byte("N"), []byte("S")
	tlsFragment  = []byte("\x16\x03\x01\x02\x00 the start of a ClientHello")
	shortCancel  = request(cancelCode, "pid key ")
	longerCancel = request(cancelCode, "pid "+strings.Repeat("k", 256))
)

func request(code uint32, body string) []byte {
	return append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(8+len(body))), code), body...)
}

func encode(messages ...pgproto3.BackendMessage) (data []byte) {
	for _, m := range messages {
		data, _ = m.Encode(data)
	}
	return data
}

// trusted is the whole greeting of a server that asks for no password.
func trusted(standby string) []byte {
	return encode(&pgproto3.AuthenticationOk{}, &pgproto3.ParameterStatus{Name: "in_hot_standby", Value: standby}, &pgproto3.ReadyForQuery{TxStatus: 'I'})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// peer is a client's or a server's end of a connection, which the test plays.
type peer struct {
	net.Conn
	t *testing.T
}

func newPeer(t *testing.T, conn net.Conn) peer {
	t.Cleanup(func() { conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	return peer{conn, t}
}

func (p peer) says(data []byte) peer {
	p.t.Helper()
	_, err := p.Write(data)
	must(p.t, err)
	return p
}

func (p peer) gets(want []byte) peer {
	p.t.Helper()
	got := make([]byte, len(want))
	if n, err := io.ReadFull(p, got); err != nil || !bytes.Equal(got, want) {
		p.t.Fatalf("got %q, %v; want %q", got[:n], err, want)
	}
	return p
}

func (p peer) getsNoMore() {
	p.t.Helper()
	if got, err := io.ReadAll(p); len(got) > 0 || err != nil && !strings.Contains(err.Error(), "reset") {
		p.t.Fatalf("got %q, %v; want the end", got, err)
	}
}

func (p peer) getsError(code, phrase string) {
	p.t.Helper()
	message, err := pgproto3.NewFrontend(p, p).Receive()
	if e, ok := message.(*pgproto3.ErrorResponse); !ok || e.Code != code || !strings.Contains(e.Message, phrase) {
		p.t.Fatalf("got %+v, %v; want %s with %q", message, err, code, phrase)
	}
	p.getsNoMore()
}

// stand is a listener in the place of a server.
type stand struct {
	t       *testing.T
	address string
	conns   chan net.Conn
}

func newStand(t *testing.T) stand {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	s := stand{t, listener.Addr().String(), make(chan net.Conn, 100)}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			s.conns <- conn
		}
	}()
	return s
}

func (s stand) accepts() peer {
	s.t.Helper()
	_, p := either(s, s)
	return p
}

func either(a, b stand) (address string, p peer) {
	a.t.Helper()
	select {
	case conn := <-a.conns:
		return a.address, newPeer(a.t, conn)
	case conn := <-b.conns:
		return b.address, newPeer(a.t, conn)
	case <-time.After(patience):
		a.t.Fatal("the proxy did not connect")
		return "", peer{}
	}
}

// rig is a port whose targets are kept current.
type rig struct {
	*Port
	t *testing.T
}

func newRig(t *testing.T, config Config, open ...string) *rig {
	t.Parallel()
	config.Name, config.Listen, config.Log = "test", "127.0.0.1:0", slog.New(slog.DiscardHandler)
	config.Hold, config.MaxClients = cmp.Or(config.Hold, patience), cmp.Or(config.MaxClients, 100)
	port, err := Listen(t.Context(), config)
	must(t, err)
	r := &rig{Port: port, t: t}
	r.Set(Targets{Open: open, Why: "there is no primary", Writable: true})
	go func() {
		for ; port.ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
			port.mu.Lock()
			port.setAt = time.Now()
			port.mu.Unlock()
		}
	}()
	return r
}

func (r *rig) dial() peer {
	conn, err := net.Dial("tcp", r.listener.Addr().String())
	must(r.t, err)
	return newPeer(r.t, conn)
}

func (r *rig) session(s stand) (client, server peer) {
	client = r.dial().says(hello)
	server = s.accepts().gets(hello).says(askPassword)
	return client.gets(askPassword), server
}

func (r *rig) waitCounts(want Counts) {
	r.t.Helper()
	want.Limit = r.config.MaxClients
	for deadline := time.Now().Add(patience); r.Counts() != want; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Fatalf("the counts are %+v, want %+v", r.Counts(), want)
		}
	}
}

func talk(client, server peer) {
	client.t.Helper()
	client.says([]byte("query"))
	server.gets([]byte("query")).says([]byte("rows"))
	client.gets([]byte("rows"))
}
