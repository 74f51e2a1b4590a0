package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"testing"
)

const (
	// stageVar tells a re-executed test binary which part it plays.
	stageVar   = "PGHA_LAB_STAGE"
	stageInit  = "init"
	stageTests = "tests"

	// root lies on the sandbox's private /run.
	root         = "/run/lab"
	sharedBinary = root + "/pgha"
	// pollBinary has no race detector, which would make each look at the status four times as dear.
	pollBinary = root + "/pgha-poll"
	systemPath = "/usr/sbin:/usr/bin:/sbin:/bin"

	sandboxFlags = syscall.CLONE_NEWNS | syscall.CLONE_NEWPID | syscall.CLONE_NEWNET | syscall.CLONE_NEWIPC
)

// Main is the body of TestMain. It runs the tests in private mount, pid,
// network and IPC namespaces, which the kernel empties however the tests end.
func Main(m *testing.M) int {
	code, err := runStage(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, "lab:", err)
		return 1
	}
	return code
}

func runStage(m *testing.M) (int, error) {
	switch os.Getenv(stageVar) {
	case stageInit:
		return runInit()
	case stageTests:
		return m.Run(), nil
	}
	if err := os.Setenv("PATH", os.Getenv("PATH")+":"+systemPath); err != nil {
		return 0, err
	}
	if _, err := prerequisites(); err != nil {
		// Each test reports what is missing.
		return m.Run(), nil
	}
	return enterSandbox()
}

func enterSandbox() (int, error) {
	binary, err := openBinary("PGHA_TEST_BINARY", "-race", "-tags", "halts")
	if err != nil {
		return 0, err
	}
	defer binary.Close()
	poll, err := openBinary("PGHA_TEST_POLL_BINARY")
	if err != nil {
		return 0, err
	}
	defer poll.Close()

	cmd := reexec(stageInit)
	cmd.ExtraFiles = []*os.File{binary, poll}
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: sandboxFlags, Pdeathsig: syscall.SIGTERM}
	// Pdeathsig follows the parent thread, not the process.
	runtime.LockOSThread()
	err = cmd.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
		return exit.ExitCode(), nil
	}
	return 0, err
}

func reexec(stage string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
	cmd.Env = append(os.Environ(), stageVar+"="+stage)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	return cmd
}

// openBinary returns the pgha under test as an open file, so that a build
// leaves nothing on disk to clean up.
func openBinary(prebuiltVar string, buildFlags ...string) (*os.File, error) {
	if path := os.Getenv(prebuiltVar); path != "" {
		return os.Open(path)
	}
	dir, err := os.MkdirTemp("", "pgha-build-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "pgha")
	if err := system("go", slices.Concat([]string{"build", "-o", path}, buildFlags, []string{"github.com/pgha/pgha/cmd/pgha"})...); err != nil {
		return nil, err
	}
	return os.Open(path)
}

// system runs a set-up tool, in the namespaces of the calling thread.
func system(name string, args ...string) error {
	cmd := exec.Command(name, args...)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", cmd, err, out)
	}
	return nil
}
