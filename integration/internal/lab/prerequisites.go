package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"testing"
)

// installation is the PostgreSQL that the hosts share.
type installation struct {
	binDir   string
	uid, gid int
}

var prerequisites = sync.OnceValues(func() (pg installation, err error) {
	if os.Geteuid() != 0 {
		return pg, errors.New("not running as root")
	}
	for _, tool := range []string{"ip", "nft", "mkfs.ext4", "mount"} {
		if _, err := exec.LookPath(tool); err != nil {
			return pg, err
		}
	}
	if _, err := os.Stat("/dev/loop-control"); err != nil {
		return pg, fmt.Errorf("no loop devices: %w", err)
	}
	probe := exec.Command("true")
	probe.SysProcAttr = &syscall.SysProcAttr{Cloneflags: sandboxFlags}
	if err := probe.Run(); err != nil {
		return pg, fmt.Errorf("cannot create namespaces: %w", err)
	}
	return findPostgreSQL()
})

func findPostgreSQL() (pg installation, err error) {
	// Only two-digit versions, so that the greatest name is the newest.
	found, _ := filepath.Glob("/usr/lib/postgresql/[1-9][0-9]/bin/initdb")
	if len(found) == 0 {
		return pg, errors.New("no PostgreSQL server under /usr/lib/postgresql")
	}
	pg.binDir = filepath.Dir(slices.Max(found))
	account, err := user.Lookup("postgres")
	if err != nil {
		return pg, err
	}
	if pg.uid, err = strconv.Atoi(account.Uid); err != nil {
		return pg, err
	}
	pg.gid, err = strconv.Atoi(account.Gid)
	return pg, err
}

// require skips the test where the lab cannot run, or fails it in CI.
func require(t *testing.T) installation {
	t.Helper()
	pg, err := prerequisites()
	switch {
	case err != nil && os.Getenv("CI") == "true":
		t.Fatalf("the lab cannot run: %v", err)
	case err != nil:
		t.Skipf("the lab cannot run (try `make test`): %v", err)
	case os.Getenv(stageVar) != stageTests:
		t.Fatal("TestMain must call lab.Main")
	}
	return pg
}

// mkdir creates a folder that belongs to the postgres user.
func (pg installation) mkdir(dir string) error {
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	return os.Chown(dir, pg.uid, pg.gid)
}

// TempDir returns a folder that every host can write to, for the test's duration.
func TempDir(t *testing.T) string {
	t.Helper()
	require(t)
	dir, err := os.MkdirTemp(root, "tmp")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	must(t, os.Chmod(dir, os.ModeSticky|0o777))
	return dir
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Tool finds a program that one test needs. Without it the test is skipped, or in CI fails.
func Tool(t *testing.T, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil && os.Getenv("CI") == "true" {
		t.Fatal(err)
	} else if err != nil {
		t.Skipf("%v (try `make test`)", err)
	}
	return path
}
