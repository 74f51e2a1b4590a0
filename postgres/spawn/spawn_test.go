package spawn

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestChildrenLoseAHighPriorityAndKeepALowOne(t *testing.T) {
	for own, want := range map[int]string{-10: "0", 19: "19"} {
		var got []byte
		var kept *unix.SchedAttr
		err := OnOwnThread(func() (err error) {
			if unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), own) != nil {
				return nil // only root may raise one
			}
			if got, err = exec.Command("nice").Output(); err == nil {
				kept, err = unix.SchedGetAttr(0, 0)
			}
			return err
		})
		if err != nil || kept != nil && (strings.TrimSpace(string(got)) != want || int(kept.Nice) != own) {
			t.Errorf("at nice %d: the child has %q, and the thread %+v: %v", own, got, kept, err)
		}
	}
}

func TestChildrenCannotSpeakForTheAgent(t *testing.T) {
	t.Setenv("NOTIFY_SOCKET", "s")
	t.Setenv("NOTIFY_SOCKETS", "s")
	if env := Environment(); slices.Contains(env, "NOTIFY_SOCKET=s") || !slices.Contains(env, "NOTIFY_SOCKETS=s") {
		t.Error("the environment has the socket, or lacks another variable")
	}
}
