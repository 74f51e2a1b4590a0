package guard

import (
	"bytes"
	"os"
	"strconv"
	"strings"
)

type process struct {
	pid int
	// postmaster is false for its children, which retitle themselves.
	postmaster bool
}

// serverProcesses lists the children of parent, and every PostgreSQL process
// that works in dataDir. It trusts /proc and not postmaster.pid, whose process
// id may have been reused and which knows nothing of orphans.
func serverProcesses(dataDir string, parent int) []process {
	entries, _ := os.ReadDir("/proc")
	var found []process
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		dir := "/proc/" + entry.Name()
		name, ppid := readStat(dir)
		switch {
		case (name == "postgres" || name == "postmaster") && worksIn(dir, dataDir):
			title, _ := os.ReadFile(dir + "/cmdline")
			found = append(found, process{pid, len(title) > 0 && !bytes.HasPrefix(title, []byte("postgres: "))})
		case ppid == parent:
			found = append(found, process{pid: pid})
		}
	}
	return found
}

// readStat returns a process's name and parent, or zero values if it is gone.
func readStat(dir string) (name string, parent int) {
	content, _ := os.ReadFile(dir + "/stat")
	stat := string(content)
	open, end := strings.IndexByte(stat, '('), strings.LastIndexByte(stat, ')')
	fields := strings.Fields(stat[end+1:])
	if open < 0 || end < open || len(fields) < 2 {
		return "", 0
	}
	parent, _ = strconv.Atoi(fields[1])
	return stat[open+1 : end], parent
}

func worksIn(dir, dataDir string) bool {
	cwd, err := os.Readlink(dir + "/cwd")
	if err != nil || cwd != dataDir {
		return cwd == dataDir+" (deleted)"
	}
	// A container may have the same path on another file system.
	theirs, errTheirs := os.Stat(dir + "/cwd")
	ours, errOurs := os.Stat(dataDir)
	return errTheirs != nil || errOurs != nil || os.SameFile(theirs, ours)
}

// Running reports whether any PostgreSQL process works in dataDir, a path
// with no symbolic links.
func Running(dataDir string) bool { return len(serverProcesses(dataDir, -1)) > 0 }
