package demo

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pgha/pgha/config"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestHandover(t *testing.T) {
	old, next := &node{name: "n1"}, &node{name: "n2"}
	acks := []ack{{row: 1, by: old}, {row: 2, by: old}, {row: 4, by: next}, {row: 5, by: next}}
	last, first, err := handover(acks, old)
	if err != nil || last.row != 2 || first.row != 4 {
		t.Errorf("handover from row %d to row %d, %v; want 2 to 4", last.row, first.row, err)
	}
	if _, _, err := handover(acks[:2], old); err == nil {
		t.Error("found a handover with no successor")
	}
	if lost := countLost(acks, []int64{1, 3, 4, 5}); lost != 1 {
		t.Errorf("lost = %d, want 1", lost)
	}
	if _, _, err := handover(append(acks, ack{row: 6, by: old}), old); err == nil {
		t.Error("overlooked a second writer")
	}
}

func TestNodeFilesAreValid(t *testing.T) {
	dir, err := makeTempDir("/tmp")
	must(t, err)
	c := &cluster{dir: folder(dir)}
	t.Cleanup(func() { must(t, c.dir.destroy()) })
	must(t, c.writeFiles(Options{Synchronous: true}))
	for _, n := range c.nodes {
		loaded, err := config.Load(n.configFile())
		must(t, err)
		if loaded.Name != n.name || loaded.Postgres.DataDir != n.path("data") || loaded.Bootstrap.SynchronousMode != config.SyncOn {
			t.Errorf("%s loads as %+v", n.name, loaded)
		}
		_, err = config.ReadSecrets(loaded.SecretFile)
		must(t, err)
	}
}

func TestUnusableTempDirIsPassedOver(t *testing.T) {
	long := filepath.Join(t.TempDir(), strings.Repeat("x", maxBaseLength))
	must(t, os.Mkdir(long, 0o700))
	dir, err := makeTempDir(long, filepath.Join(t.TempDir(), "missing"), "/tmp")
	must(t, err)
	must(t, os.Remove(dir))
	if strings.HasPrefix(dir, long) {
		t.Errorf("%s leaves no room for a socket", dir)
	}
}

func TestStopRefusesOtherFolders(t *testing.T) {
	dir := filepath.Join(t.TempDir(), folderPrefix+"unmarked")
	must(t, os.Mkdir(dir, 0o700))
	if err := Stop(dir, io.Discard); err == nil || !strings.Contains(err.Error(), "not a demo's folder") {
		t.Errorf("Stop = %v", err)
	}
	if _, err := os.Stat(dir); err != nil {
		t.Errorf("the folder was touched: %v", err)
	}
}

func TestStopEndsOnlyTheDemosProcesses(t *testing.T) {
	dir, err := makeTempDir("/tmp")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	f := folder(dir)
	must(t, os.WriteFile(f.path(markerName), nil, 0o600))
	must(t, exec.Command("cp", "/bin/sh", f.binary()).Run())

	start := func(shell string) *exec.Cmd {
		cmd := exec.Command(shell, "-c", "read line", "run")
		cmd.Dir = dir
		_, err := cmd.StdinPipe()
		must(t, err)
		must(t, cmd.Start())
		t.Cleanup(func() { _ = cmd.Process.Kill(); _ = cmd.Wait() })
		if !eventually(5*time.Second, func() bool { return isAgent(cmd.Process.Pid) }) {
			t.Fatalf("%s did not start", shell)
		}
		return cmd
	}
	agent, bystander := start(f.binary()), start("/bin/sh")

	must(t, Stop(dir, io.Discard))
	if err := agent.Wait(); err == nil || !strings.Contains(err.Error(), syscall.SIGTERM.String()) {
		t.Errorf("the agent ended with %v, want SIGTERM", err)
	}
	if procLink(bystander.Process.Pid, "exe") == "" {
		t.Error("a shell that only had the folder open was ended")
	}
	if _, err := os.Stat(dir); !os.IsNotExist(err) {
		t.Errorf("the folder is still there: %v", err)
	}
}
