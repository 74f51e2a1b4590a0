package relay

import (
	"bytes"
	"context"
	"crypto/rand"
	"io"
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const patience = time.Minute

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !ok(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never true: %s", what)
		}
	}
}

// link returns the two ends of a connection.
func link(t *testing.T) (outer, inner *net.TCPConn) {
	config := net.ListenConfig{}
	config.SetMultipathTCP(false)
	listener, err := config.Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	dialed, err := net.Dial("tcp", listener.Addr().String())
	must(t, err)
	t.Cleanup(func() { dialed.Close() })
	must(t, dialed.SetDeadline(time.Now().Add(patience)))
	accepted, err := listener.Accept()
	must(t, err)
	return dialed.(*net.TCPConn), accepted.(*net.TCPConn)
}

func joined(ctx context.Context, t *testing.T) (client, server *net.TCPConn, p *Pair) {
	r, err := Start(ctx)
	must(t, err)
	client, a := link(t)
	server, b := link(t)
	p, err = r.Join(a, b, nil)
	must(t, err)
	return client, server, p
}

func (p *Pair) look(at func() bool) bool {
	p.relay.mu.Lock()
	defer p.relay.mu.Unlock()
	return at()
}

func waitClosed(t *testing.T, p *Pair) {
	t.Helper()
	eventually(t, "the pair is closed", func() bool { return p.look(func() bool { return p.closed && len(p.relay.ends) == 0 }) })
	<-p.Done()
}

// clog writes to the server's end until the client's has a backlog, and returns what it wrote.
func clog(t *testing.T, server *net.TCPConn, p *Pair) (sent []byte) {
	chunk := make([]byte, 256<<10)
	eventually(t, "there is a backlog", func() bool {
		rand.Read(chunk)
		must(t, server.SetWriteDeadline(time.Now().Add(20*time.Millisecond)))
		n, _ := server.Write(chunk)
		sent = append(sent, chunk[:n]...)
		return p.look(func() bool { return p.client.backlog != nil })
	})
	return sent
}

func TestAHalfClosedClientGetsAllOfALongAnswer(t *testing.T) {
	client, server, p := joined(t.Context(), t)
	_, err := client.Write([]byte("question"))
	must(t, err)
	must(t, client.CloseWrite())
	if got, err := io.ReadAll(server); err != nil || string(got) != "question" {
		t.Fatalf("the server got %q, %v", got, err)
	}
	sent := clog(t, server, p)
	must(t, server.Close())
	if got, err := io.ReadAll(client); err != nil || !bytes.Equal(got, sent) {
		t.Fatalf("the client got %d bytes of %d, %v", len(got), len(sent), err)
	}
	waitClosed(t, p)
}

func TestACutDeliversWhatHasArrivedAndForwardsNoMore(t *testing.T) {
	client, server, p := joined(t.Context(), t)
	// With the relay held up, both are in its sockets when the cut comes.
	p.relay.mu.Lock()
	must(t, p.server.watch(0))
	p.relay.mu.Unlock()
	_, err := server.Write([]byte("COMMIT"))
	must(t, err)
	eventually(t, "the acknowledgement has arrived", func() bool {
		n, _ := unix.IoctlGetInt(p.server.fd, unix.SIOCINQ)
		return n > 0
	})
	p.Cut()
	_, err = client.Write([]byte("INSERT"))
	must(t, err)
	if got, _ := io.ReadAll(client); string(got) != "COMMIT" {
		t.Errorf("the client got %q", got)
	}
	client.Close()
	waitClosed(t, p)
	if got, _ := io.ReadAll(server); len(got) > 0 {
		t.Errorf("the server got %q", got)
	}
}

func TestAPairEndsWhicheverSideBreaks(t *testing.T) {
	for name, event := range map[string]func(t *testing.T, client, server *net.TCPConn, p *Pair, stop func()){
		"a clogged client resets": func(t *testing.T, client, server *net.TCPConn, p *Pair, _ func()) {
			clog(t, server, p)
			client.Close()
		},
		"the server resets, and the client stays": func(t *testing.T, _, server *net.TCPConn, _ *Pair, _ func()) {
			must(t, server.SetLinger(0))
			server.Close()
		},
		"the relay stops": func(_ *testing.T, _, _ *net.TCPConn, _ *Pair, stop func()) { stop() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, stop := context.WithCancel(t.Context())
			defer stop()
			client, server, p := joined(ctx, t)
			event(t, client, server, p, stop)
			waitClosed(t, p)
		})
	}
}

func TestAClientThatOnlyDoesNotReadHasNoTimeout(t *testing.T) {
	client, server, p := joined(t.Context(), t)
	timeoutIs := func(want time.Duration) func() bool {
		return func() bool {
			p.relay.spareStalled()
			ms, err := unix.GetsockoptInt(p.client.fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT)
			return err == nil && int64(ms) == want.Milliseconds()
		}
	}
	eventually(t, "the timeout is set", timeoutIs(silence))
	sent := clog(t, server, p)
	eventually(t, "the timeout is lifted", timeoutIs(0))
	_, err := io.CopyN(io.Discard, client, int64(len(sent)))
	must(t, err)
	eventually(t, "the timeout is back", timeoutIs(silence))
}
