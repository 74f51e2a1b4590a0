package rpc

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

var methods = Methods{
	"upper": Handle(func(_ context.Context, text string, progress func(string)) (string, error) {
		for _, step := range []string{"one", "one", "", "two"} {
			progress(step)
		}
		return strings.ToUpper(text), nil
	}),
	"nothing": Handle(func(context.Context, any, func(string)) (*string, error) { return nil, nil }),
	"fail":    Handle(func(context.Context, any, func(string)) (string, error) { return "", errors.New("it failed") }),
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// connect returns a connection whose other end goes to serve.
func connect(t *testing.T, serve func(context.Context, net.Conn)) net.Conn {
	path := filepath.Join(t.TempDir(), "socket")
	listener, err := ListenUnix(path)
	must(t, err)
	defer listener.Close()
	conn, err := DialUnix(t.Context(), path)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(30*time.Second)))
	accepted, err := listener.Accept()
	must(t, err)
	go serve(t.Context(), accepted)
	return conn
}

func TestCall(t *testing.T) {
	var steps []string
	got, err := Call[string](t.Context(), connect(t, methods.Serve), "upper", "a\nb", func(s string) { steps = append(steps, s) })
	if got != "A\nB" || err != nil || !slices.Equal(steps, []string{"one", "two"}) {
		t.Errorf("got %q, %v after %q", got, err, steps)
	}
	for _, method := range []string{"upper", "nothing"} {
		if _, err := Call[*string](t.Context(), connect(t, methods.Serve), method, nil, nil); err != nil {
			t.Errorf("%s: %v", method, err)
		}
	}
}

func TestRemoteErrors(t *testing.T) {
	for method, want := range map[string]string{"fail": "it failed", "unknown": "another version", "upper": "malformed request"} {
		_, err := Call[string](t.Context(), connect(t, methods.Serve), method, 7, nil)
		if remote, _ := errors.AsType[RemoteError](err); !strings.Contains(string(remote), want) {
			t.Errorf("%s: got %v, want %q", method, err, want)
		}
	}
}

func TestBadRequests(t *testing.T) {
	for request, want := range map[string]string{
		`{"version":2,"method":"upper","body":""}`: "another version",
		"not JSON\n": "malformed",
		`{"version":1,"method":"upper","body":"` + strings.Repeat("x", maxRequest) + `"}`: "too large",
	} {
		conn := connect(t, methods.Serve)
		_, _ = io.WriteString(conn, request)
		if answer, _ := io.ReadAll(conn); !strings.Contains(string(answer), want) {
			t.Errorf("%.40s: got %.100q, want %q", request, answer, want)
		}
	}
}

func TestBadAnswersAreNotRemoteErrors(t *testing.T) {
	for _, answer := range []string{"", `{"progress":"half way"}` + "\n", `{"result":"cu`, `{"result":7}` + "\n"} {
		_, err := Call[string](t.Context(), connect(t, func(_ context.Context, conn net.Conn) {
			defer conn.Close()
			_, _ = conn.Read(make([]byte, 1024))
			_, _ = io.WriteString(conn, answer)
		}), "any", nil, nil)
		if _, remote := errors.AsType[RemoteError](err); err == nil || remote {
			t.Errorf("%q: %v", answer, err)
		}
	}
}

func TestCancellingReachesTheHandler(t *testing.T) {
	ended := make(chan struct{})
	waiting := Methods{"wait": Handle(func(ctx context.Context, _ any, progress func(string)) (any, error) {
		progress("begun")
		<-ctx.Done()
		close(ended)
		return nil, nil
	})}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if _, err := Call[any](ctx, connect(t, waiting.Serve), "wait", nil, func(string) { cancel() }); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	select {
	case <-ended:
	case <-time.After(30 * time.Second):
		t.Error("the handler still runs")
	}
}

func TestUnixSocket(t *testing.T) {
	path := filepath.Join(t.TempDir(), strings.Repeat("long", 40), "socket")
	if _, err := DialUnix(t.Context(), path); !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), path) {
		t.Errorf("a missing socket: %v", err)
	}
	must(t, os.Mkdir(filepath.Dir(path), 0o700))
	for range 2 { // the second finds a dead socket in its place
		listener, err := ListenUnix(path)
		must(t, err)
		conn, err := DialUnix(t.Context(), path)
		must(t, errors.Join(err, listener.Close()))
		must(t, conn.Close())
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket is not private: %v, %v", info, err)
	}
}

func TestServeAllBoundsItsCallers(t *testing.T) {
	path := filepath.Join(t.TempDir(), "socket")
	listener, err := ListenUnix(path)
	must(t, err)
	defer listener.Close()
	begun, finish := make(chan struct{}), make(chan struct{})
	go Methods{"upper": methods["upper"], "wait": Handle(func(context.Context, any, func(string)) (string, error) {
		begun <- struct{}{}
		<-finish
		return "finished", nil
	})}.ServeAll(t.Context(), listener)
	send := func(request string) net.Conn {
		conn, err := DialUnix(t.Context(), path)
		must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		_, err = io.WriteString(conn, request)
		must(t, errors.Join(err, conn.SetDeadline(time.Now().Add(30*time.Second))))
		return conn
	}
	const wait = `{"version":1,"method":"wait","body":null}`
	long := send(wait)
	<-begun

	silent := send("")
	for range maxCallers {
		send("")
	}
	if _, err := io.ReadAll(silent); err != nil {
		t.Errorf("the oldest silent connection: %v", err)
	}
	if got, err := Call[string](t.Context(), send(""), "upper", "a", nil); got != "A" {
		t.Errorf("a call among silent connections: %q, %v", got, err)
	}

	for running := 1; running < maxCallers; {
		conn := send(wait)
		refused := make(chan struct{})
		go func() {
			_, _ = io.ReadAll(conn)
			close(refused)
		}()
		select {
		case <-begun:
			running++
		case <-refused: // the call above had not let go of its place yet
		}
	}
	if _, err := Call[string](t.Context(), send(""), "upper", "a", nil); err == nil || !strings.Contains(err.Error(), "commands already") {
		t.Errorf("one call too many: %v", err)
	}
	close(finish)
	if answer, _ := io.ReadAll(long); !strings.Contains(string(answer), "finished") {
		t.Errorf("the long call got %q", answer)
	}
}
