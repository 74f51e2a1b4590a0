package lab

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
)

// Usage is what an agent holds, by name.
type Usage map[string]int64

var resourcesLine = regexp.MustCompile(`msg=resources goroutines=(\d+) heap_bytes=(\d+)`)

// Usage asks the agent for its figures, as an operator would, and adds the kernel's.
func (n *Node) Usage() Usage {
	t := n.c.t
	t.Helper()
	pid, seen := n.AgentPID(), len(n.AgentLog())
	must(t, syscall.Kill(pid, syscall.SIGUSR1))
	var match []string
	n.c.Eventually(n.Name+" logs its resources", func() error {
		if match = resourcesLine.FindStringSubmatch(n.AgentLog()[seen:]); match == nil {
			return errors.New("no such line")
		}
		return nil
	})
	number := func(text string) int64 {
		value, err := strconv.ParseInt(text, 10, 64)
		must(t, err)
		return value
	}
	usage := Usage{"goroutines": number(match[1]), "heap kB": number(match[2]) >> 10}
	for prefix, pid := range map[string]int{"": pid, "guard ": n.GuardPID()} {
		status := n.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
		for name, field := range map[string]string{"memory kB": "RssAnon:", "threads": "Threads:"} {
			_, rest, _ := strings.Cut(status, field)
			usage[prefix+name] = number(strings.Fields(rest)[0])
		}
		open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
		must(t, err)
		usage[prefix+"descriptors"] = int64(len(open))
	}
	usage["raft.db kB"] = treeSize(filepath.Join(n.StateDir, "raft", "raft.db")) >> 10
	usage["state_dir kB"] = treeSize(n.StateDir) >> 10
	return usage
}

// treeSize leaves out PostgreSQL's log, which grows until it is rotated.
func treeSize(root string) (size int64) {
	_ = filepath.WalkDir(root, func(_ string, entry fs.DirEntry, err error) error {
		// Files come and go meanwhile.
		if err == nil && !strings.HasPrefix(entry.Name(), "postgresql.log") {
			if info, err := entry.Info(); err == nil {
				size += info.Size()
			}
		}
		return nil
	})
	return size
}
