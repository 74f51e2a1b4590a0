//go:build halts

package agent

import (
	"os"
	"runtime"
	"strings"
	"syscall"
)

// reach stops the agent before the step that state_dir/halt names, so that a
// test can make it die exactly there. Only a build with the tag has this.
func (a *agent) reach(step string) {
	wanted, err := os.ReadFile(a.path("halt"))
	if err == nil && strings.TrimSpace(string(wanted)) == step && os.Rename(a.path("halt"), a.path("halted")) == nil {
		// Sent to this very thread, the signal lands before the call returns.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		_ = syscall.Tgkill(os.Getpid(), syscall.Gettid(), syscall.SIGSTOP)
	}
}
