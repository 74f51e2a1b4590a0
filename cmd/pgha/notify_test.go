package main

import (
	"net"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/pgha/pgha/ha/agent"
)

func TestSystemdHearsOfReadinessAndNotFromAStuckAgent(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	socket, err := net.ListenPacket("unixgram", path)
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	t.Setenv("NOTIFY_SOCKET", path)
	t.Setenv("WATCHDOG_USEC", "40000")
	t.Setenv("WATCHDOG_PID", strconv.Itoa(os.Getpid()))
	pulses := make(chan agent.Pulse)
	go new(notifier).follow(func() agent.Pulse { return <-pulses })

	for _, step := range []struct {
		pulse agent.Pulse
		want  string
	}{
		{agent.Pulse{Reason: "starting"}, "WATCHDOG=1\nSTATUS=starting"},
		{agent.Pulse{Ready: true, Reason: "starting"}, "READY=1\nWATCHDOG=1"},
		{agent.Pulse{Ready: true, Stuck: true, Reason: "it says\nSTOPPING=1"}, "STATUS=it says STOPPING=1"},
	} {
		pulses <- step.pulse
		message := make([]byte, 100)
		_ = socket.SetDeadline(time.Now().Add(time.Minute))
		if n, _, err := socket.ReadFrom(message); err != nil || string(message[:n]) != step.want {
			t.Fatalf("got %q, %v; want %q", message[:n], err, step.want)
		}
	}
}
