package demo

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	stopGrace = 15 * time.Second
	killGrace = 5 * time.Second
)

// serverPrograms are the programs of PostgreSQL that an agent runs.
var serverPrograms = []string{"postgres", "initdb", "pg_basebackup", "pg_rewind", "pg_ctl"}

// owns reports whether pid is a live process of this demo: its copy of pgha, or
// a PostgreSQL program at work in its folder. A user's shell there is neither.
func (f folder) owns(pid int) bool {
	exe := procLink(pid, "exe")
	if exe == f.binary() {
		return pid != os.Getpid()
	}
	return slices.Contains(serverPrograms, filepath.Base(exe)) && strings.HasPrefix(procLink(pid, "cwd")+"/", string(f)+"/")
}

// signal reaches pid only if the demo owns it. The handle is taken before the
// check, so a pid that is reused in between is not hit.
func (f folder) signal(pid int, sig syscall.Signal) error {
	p, err := os.FindProcess(pid)
	if err != nil {
		return err
	}
	defer func() { _ = p.Release() }()
	if !f.owns(pid) {
		return fmt.Errorf("process %d is gone or is not part of this demo", pid)
	}
	return p.Signal(sig)
}

// processes asks the kernel and not the pid files, which go stale and would
// miss an agent that the user has restarted by hand.
func (f folder) processes() []int {
	var pids []int
	entries, _ := os.ReadDir("/proc")
	for _, e := range entries {
		if pid, err := strconv.Atoi(e.Name()); err == nil && f.owns(pid) {
			pids = append(pids, pid)
		}
	}
	return pids
}

// stopProcesses asks the agents to stop, which takes their guards and servers
// along, and kills whatever outlives them.
func (f folder) stopProcesses() error {
	agents := slices.DeleteFunc(f.processes(), func(pid int) bool { return !isAgent(pid) })
	for _, pid := range agents {
		_ = f.signal(pid, syscall.SIGTERM) // it may have just exited
	}
	eventually(stopGrace, func() bool { return !slices.ContainsFunc(agents, f.owns) })

	var left []int
	gone := eventually(killGrace, func() bool {
		left = f.processes()
		for _, pid := range left {
			_ = f.signal(pid, syscall.SIGKILL)
		}
		return len(left) == 0
	})
	if !gone {
		return fmt.Errorf("processes %v survived SIGKILL; once they are gone, run: pgha demo --stop %s", left, f)
	}
	return nil
}

func eventually(limit time.Duration, done func() bool) bool {
	for deadline := time.Now().Add(limit); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

func isAgent(pid int) bool {
	return slices.Contains(strings.Split(procFile(pid, "cmdline"), "\x00"), "run")
}

// children lists the processes of this demo that parent started.
func (f folder) children(parent int) []int {
	line := fmt.Sprintf("\nPPid:\t%d\n", parent)
	return slices.DeleteFunc(f.processes(), func(pid int) bool { return !strings.Contains(procFile(pid, "status"), line) })
}

// procLink and procFile return "" for a process that is gone or not ours to see.
func procLink(pid int, name string) string {
	target, _ := os.Readlink(fmt.Sprintf("/proc/%d/%s", pid, name))
	return strings.TrimSuffix(target, " (deleted)")
}

func procFile(pid int, name string) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, name))
	return string(text)
}

// readPid reads the pid on the first line of a file.
func readPid(path string) (int, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	line, _, _ := strings.Cut(string(text), "\n")
	pid, err := strconv.Atoi(strings.TrimSpace(line))
	if err != nil || pid <= 0 {
		return 0, fmt.Errorf("%s does not start with a process id", path)
	}
	return pid, nil
}
