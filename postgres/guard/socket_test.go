package guard

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const statusRequest = `{"version":1,"op":"status"}` + "\n"

// stranger connects to the guard beside its agent.
func (h *host) stranger(text string) net.Conn {
	conn, err := dial(h.dir)
	must(h.t, err)
	h.t.Cleanup(func() { _ = conn.Close() })
	must(h.t, conn.SetDeadline(time.Now().Add(patience)))
	_, _ = io.WriteString(conn, text) // the guard may hang up halfway
	return conn
}

func wantHangUp(t *testing.T, conn net.Conn) {
	t.Helper()
	if answer, err := io.ReadAll(conn); len(answer) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("want a hang-up, got %.80q, %v", answer, err)
	}
}

func answered(conn net.Conn) bool { return bufio.NewScanner(conn).Scan() }

func TestBadTrafficLeavesTheFenceWorking(t *testing.T) {
	h := newHost(t)
	server := h.serve("server")
	for _, text := range []string{"\x00\xff\n", "{}\n", `{"op":"stop"}` + "\n", strings.Repeat("x", maxMessage+1)} {
		wantHangUp(t, h.stranger(text))
	}
	talkers := 0
	for range 3 * maxLinks {
		if answered(h.stranger(statusRequest)) {
			talkers++
		}
	}
	oldest := h.stranger("")
	for range 10 * maxLinks {
		h.stranger("")
	}
	wantHangUp(t, oldest)
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", h.process.Pid))
	must(t, err)
	if talkers != maxLinks-1 || len(open) > 4*maxLinks {
		t.Errorf("the guard talks to %d strangers, and has %d descriptors", talkers, len(open))
	}
	if dead(server) {
		t.Fatal("the server was stopped")
	}
	h.awaitDeath(server, h.armSoon(1))
}

func TestAStrayClientDoesNotTakeTheAgentsPlace(t *testing.T) {
	h := newHost(t)
	server := h.serve("server")
	conn := h.stranger(statusRequest)
	if !answered(conn) {
		t.Fatal("no answer")
	}
	must(t, errors.Join(conn.Close(), server.Kill()))
	h.awaitDown() // the news still comes, and the guard stays
	must(t, h.call(request{Op: opStatus}))
}

func TestTheGuardListensAgainAfterALackOfDescriptors(t *testing.T) {
	h := newHost(t)
	var limit unix.Rlimit
	must(t, unix.Prlimit(h.process.Pid, unix.RLIMIT_NOFILE, nil, &limit))
	must(t, unix.Prlimit(h.process.Pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 1, Max: limit.Max}, nil))
	conn := h.stranger(statusRequest)
	must(t, conn.SetDeadline(time.Now().Add(300*time.Millisecond)))
	if answered(conn) {
		t.Fatal("the guard had a descriptor to spare")
	}
	must(t, unix.Prlimit(h.process.Pid, unix.RLIMIT_NOFILE, &limit, nil))
	if !answered(h.stranger(statusRequest)) {
		t.Error("the guard accepts no more connections")
	}
}
