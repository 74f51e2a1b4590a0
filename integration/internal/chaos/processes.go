package chaos

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/pgha/pgha/integration/internal/lab"
)

// A role is the part that a process plays on its host.
type role int

const (
	bystander role = iota
	agent
	guard
	postmaster
	// backend is any child of the postmaster, such as a WAL sender or the checkpointer.
	backend
)

func roleOf(pid int) role {
	content, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid)) // It may have ended.
	args := append(strings.Split(string(content), "\x00"), "")
	switch program := args[0]; {
	case strings.HasPrefix(program, "postgres: "):
		return backend
	case strings.HasSuffix(program, "/postgres") && args[1] == "-D":
		return postmaster
	case strings.HasSuffix(program, "/pgha") && args[1] == "run":
		return agent
	case strings.HasSuffix(program, "/pgha") && args[1] == "guard":
		return guard
	}
	return bystander
}

// find returns one process of the host for each role, or nil if it lacks one.
func find(a aim, roles []role) (found []int) {
	if !a.host.On() {
		return nil
	}
	for _, wanted := range roles {
		pids := slices.DeleteFunc(a.host.Processes(), func(pid int) bool { return roleOf(pid) != wanted })
		switch {
		case len(pids) == 0:
			return nil
		case wanted == agent:
			// A child looks like its parent between fork and exec.
			found = append(found, a.host.AgentPID())
		case wanted == backend:
			found = append(found, pids[a.random.IntN(len(pids))])
		default:
			found = append(found, slices.Min(pids))
		}
	}
	return found
}

// signal passes over the processes that have ended meanwhile.
func signal(n *lab.Node, sig syscall.Signal, pids []int) {
	if !n.On() {
		return
	}
	live := n.Processes()
	for _, pid := range pids {
		if slices.Contains(live, pid) {
			_ = syscall.Kill(pid, sig)
		}
	}
}
