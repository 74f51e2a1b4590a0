package lab

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
)

// templates holds, by the size of its WAL files in MB, a new database such as
// `pgha init` makes. A copy costs a fraction of an initdb.
var templates = map[int]func() (string, error){
	1:  sync.OnceValues(func() (string, error) { return makeTemplate(1) }),
	16: sync.OnceValues(func() (string, error) { return makeTemplate(16) }),
}

func makeTemplate(segmentMB int) (string, error) {
	pg, _ := prerequisites() // A cluster exists, so they are met.
	dir := filepath.Join(root, fmt.Sprint("template", segmentMB))
	if err := pg.mkdir(dir); err != nil {
		return "", err
	}
	cmd := exec.Command(filepath.Join(pg.binDir, "initdb"), "--pgdata", dir, "--username=postgres", "--data-checksums",
		"--encoding=UTF8", "--locale=C.UTF-8", "--auth-local=peer", "--auth-host=scram-sha-256", fmt.Sprint("--wal-segsize=", segmentMB))
	cmd.Dir, cmd.Env = dir, []string{"PATH=" + systemPath, "LANG=C.UTF-8"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(pg.uid), Gid: uint32(pg.gid)}}
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%s: %w: %s", cmd, err, out)
	}
	return dir, nil
}

// copyTemplate gives the host a database for `pgha init` to adopt.
func (n *Node) copyTemplate() {
	t := n.c.t
	t.Helper()
	segmentMB := 16
	if n.c.options.SmallSegments {
		segmentMB = 1
	}
	template, err := templates[segmentMB]()
	must(t, err)
	must(t, system("cp", "--archive", template, n.DataDir))
	must(t, system("sync", "--file-system", n.DataDir))
}
