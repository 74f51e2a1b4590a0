package lab

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// An agent built with the tag "halts" looks at the first file before each step
// of a handover or of a change of the synchronous set. If the file names that
// step, the agent renames it to the second and stops itself with SIGSTOP.
const (
	haltFile   = "halt"
	haltedFile = "halted"
)

// HaltBefore makes the agent stop itself when it next comes to the step.
func (n *Node) HaltBefore(step string) {
	n.c.t.Helper()
	n.c.t.Logf("halt %s before %s", n, step)
	n.ClearHalt()
	n.WriteFile(filepath.Join(n.StateDir, haltFile), step)
}

// WaitHalted waits until the agent has stopped at the step given to HaltBefore.
func (n *Node) WaitHalted() {
	n.c.t.Helper()
	stat := fmt.Sprintf("/proc/%d/stat", n.AgentPID())
	n.c.Eventually("the agent of "+n.Name+" halts", func() error {
		if _, err := os.Stat(filepath.Join(n.StateDir, haltedFile)); err != nil {
			return err
		}
		content, err := os.ReadFile(stat)
		if err == nil && !strings.Contains(string(content), ") T ") {
			return fmt.Errorf("it is not stopped: %s", content)
		}
		return err
	})
}

// Continue lets a halted agent go on.
func (n *Node) Continue() {
	n.c.t.Helper()
	n.Signal(syscall.SIGCONT, n.AgentPID())
}

// ClearHalt withdraws HaltBefore. A power loss can undo the agent's rename, and
// so bring back a halt that has been used.
func (n *Node) ClearHalt() {
	n.c.t.Helper()
	for _, name := range []string{haltFile, haltedFile} {
		must(n.c.t, os.RemoveAll(filepath.Join(n.StateDir, name)))
	}
}
