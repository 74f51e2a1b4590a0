//go:build halts

package agent

import (
	"os"
	"strings"
	"syscall"
)

// reach stops the agent before the step that state_dir/halt names, so that a
// test can make it die exactly there. Only a build with the tag has this.
func (a *agent) reach(step string) {
	wanted, err := os.ReadFile(a.path("halt"))
	if err == nil && strings.TrimSpace(string(wanted)) == step && os.Rename(a.path("halt"), a.path("halted")) == nil {
		_ = syscall.Kill(os.Getpid(), syscall.SIGSTOP)
		select {} // the signal takes a moment to land
	}
}
