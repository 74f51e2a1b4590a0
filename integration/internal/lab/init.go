package lab

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// runInit is process 1 of the sandbox. It runs the tests as its child and reaps
// orphans: PostgreSQL would take a zombie postmaster for a live one. When it
// returns, the kernel kills whatever is left.
func runInit() (int, error) {
	if os.Getpid() != 1 {
		return 0, fmt.Errorf("%s is set outside the sandbox", stageVar)
	}
	stop, child := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(stop, unix.SIGINT, unix.SIGTERM, unix.SIGHUP, unix.SIGQUIT)
	signal.Notify(child, unix.SIGCHLD)
	if err := furnish(); err != nil {
		return 0, err
	}
	defer thawAll()

	tests := reexec(stageTests)
	if err := tests.Start(); err != nil {
		return 0, err
	}
	for {
		select {
		case sig := <-stop:
			return 0, fmt.Errorf("stopped: %s", sig)
		case <-child:
		}
		if status, ended := reap(tests.Process.Pid); ended {
			if status.Signaled() {
				return 0, fmt.Errorf("the tests ended: %s", status.Signal())
			}
			return status.ExitStatus(), nil
		}
	}
}

// reap collects dead children, and reports whether wanted was among them.
func reap(wanted int) (unix.WaitStatus, bool) {
	for {
		var status unix.WaitStatus
		pid, err := unix.Wait4(-1, &status, unix.WNOHANG, nil)
		if err != nil || pid == 0 || pid == wanted {
			return status, pid == wanted
		}
	}
}

func furnish() error {
	// Hosts run as another user than the one who lays out their files.
	unix.Umask(0o022)
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return fmt.Errorf("make mounts private: %w", err)
	}
	for _, m := range []struct{ kind, dir, options string }{
		{"proc", "/proc", ""},
		{"tmpfs", "/run", "mode=755"},
		{"tmpfs", "/dev/shm", "mode=1777"},
	} {
		if err := unix.Mount(m.kind, m.dir, m.kind, 0, m.options); err != nil {
			return fmt.Errorf("mount %s: %w", m.dir, err)
		}
	}
	if err := os.Mkdir(root, 0o755); err != nil {
		return err
	}
	return errors.Join(installBinary(3, sharedBinary), installBinary(4, pollBinary), system("ip", "link", "set", "lo", "up"))
}

// installBinary copies the inherited pgha to where any user can run it.
func installBinary(fd uintptr, path string) error {
	source := os.NewFile(fd, "pgha")
	defer source.Close()
	target, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o755)
	if err != nil {
		return err
	}
	_, err = io.Copy(target, source)
	return errors.Join(err, target.Close())
}

// thawAll lets the sandbox end: a process blocked on a frozen disk cannot be killed.
func thawAll() {
	dirs, _ := filepath.Glob(filepath.Join(root, "*", "*", mountName))
	for _, dir := range dirs {
		if d := (disk{dir: dir}); d.mounted() {
			_ = d.thaw() // Fails on a disk that is not frozen.
		}
	}
}
