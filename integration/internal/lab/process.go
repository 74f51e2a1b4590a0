package lab

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// StartAgent starts `pgha run`, without waiting for it to answer.
func (n *Node) StartAgent() {
	t := n.c.t
	t.Helper()
	if n.AgentRuns() {
		t.Fatalf("the agent of %s is already running", n)
	}
	t.Logf("start the agent of %s", n)
	path := n.agentLogFile()
	if n.logPipe != nil {
		path = n.logPipe.path
	}
	log, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	must(t, err)
	defer log.Close()
	fmt.Fprintln(log, "--- started at", time.Now().Format(time.RFC3339Nano))
	agent := n.prepare(Command{Args: []string{n.Binary, "run"}})
	agent.cmd.Stdout, agent.cmd.Stderr = log, log
	n.start(agent)
	n.agent = agent
}

// AgentRuns reports whether the last agent that was started has not ended.
func (n *Node) AgentRuns() bool { return n.agent != nil && n.agent.Running() }

// WaitAgentExit returns the agent's exit status once it has ended.
func (n *Node) WaitAgentExit() int {
	n.c.t.Helper()
	return n.agent.Wait().Code
}

// AgentPID returns the process id of the running agent.
func (n *Node) AgentPID() int {
	n.c.t.Helper()
	if !n.AgentRuns() {
		n.c.t.Fatalf("the agent of %s is not running", n)
	}
	return n.agent.cmd.Process.Pid
}

// GuardPID waits for the host to run a guard, and returns its process id.
func (n *Node) GuardPID() int {
	n.c.t.Helper()
	return n.livePID(filepath.Join(n.StateDir, "guard.lock"))
}

// PostmasterPID waits for the host to run PostgreSQL, and returns its process id.
func (n *Node) PostmasterPID() int {
	n.c.t.Helper()
	return n.livePID(filepath.Join(n.DataDir, "postmaster.pid"))
}

func (n *Node) livePID(path string) (pid int) {
	n.c.t.Helper()
	n.c.Eventually(path+" names a live process", func() error {
		content, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		line, _, _ := strings.Cut(string(content), "\n")
		if pid, err = strconv.Atoi(strings.TrimSpace(line)); err != nil {
			return err
		}
		if !slices.Contains(n.Processes(), pid) {
			return fmt.Errorf("%s has no process %d", n, pid)
		}
		return nil
	})
	return pid
}

// Processes lists the live processes of the host.
func (n *Node) Processes() []int {
	n.c.t.Helper()
	n.requireOn()
	pids, err := n.ns.processes()
	must(n.c.t, err)
	return pids
}

// Signal sends a signal to processes of the host. Several processes are all
// stopped before SIGKILL, so that none can react to another's death.
func (n *Node) Signal(sig syscall.Signal, pids ...int) {
	t := n.c.t
	t.Helper()
	t.Logf("signal %v on %s: %s", pids, n, sig)
	live := n.Processes()
	for _, pid := range pids {
		if !slices.Contains(live, pid) {
			t.Fatalf("%s has no process %d", n, pid)
		}
		if sig == syscall.SIGKILL && len(pids) > 1 {
			must(t, syscall.Kill(pid, syscall.SIGSTOP))
		}
	}
	for _, pid := range pids {
		// One process's death may take the next with it.
		if err := syscall.Kill(pid, sig); !errors.Is(err, syscall.ESRCH) {
			must(t, err)
		}
	}
}

// WaitNoProcesses waits until nothing runs on the host.
func (n *Node) WaitNoProcesses() {
	n.c.t.Helper()
	n.c.Eventually("nothing runs on "+n.Name, func() error {
		if pids := n.Processes(); len(pids) > 0 {
			return fmt.Errorf("processes %v remain", pids)
		}
		return nil
	})
}

// WaitGone waits until a process of the host has ended.
func (n *Node) WaitGone(pid int) {
	n.c.t.Helper()
	n.c.Eventually("a process ends on "+n.Name, func() error {
		if slices.Contains(n.Processes(), pid) {
			return fmt.Errorf("process %d still runs", pid)
		}
		return nil
	})
}
