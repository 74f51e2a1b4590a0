package guard

import (
	"os/exec"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

func TestPostmasterIsKilledLast(t *testing.T) {
	var pids, killed []int
	for range 2 {
		child := exec.Command("sleep", "600")
		if err := child.Start(); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _, _ = child.Process.Kill(), child.Wait() })
		pids = append(pids, child.Process.Pid)
	}
	t.Cleanup(func() { kill = unix.Kill })
	kill = func(pid int, _ unix.Signal) error {
		if slices.Contains(pids, pid) {
			killed = append(killed, pid)
		}
		return nil
	}

	(&guard{Status: Status{Postmaster: pids[0]}, dataDir: t.TempDir()}).killAll()

	if want := []int{pids[1], pids[0]}; !slices.Equal(killed, want) {
		t.Errorf("killed %v, want %v", killed, want)
	}
}
