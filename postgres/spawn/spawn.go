// Package spawn keeps what the service manager has granted pgha from the
// programs that pgha starts: its priority, its shelter from the OOM killer, and
// its line to systemd.
package spawn

import (
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// ClaimThread ties the calling goroutine to its thread for good, and has that
// thread's children start with the default priority. The thread keeps its own.
func ClaimThread() {
	runtime.LockOSThread()
	if attr, err := unix.SchedGetAttr(0, 0); err == nil {
		attr.Flags = unix.SCHED_FLAG_RESET_ON_FORK
		_ = unix.SchedSetAttr(0, attr, 0) // a child that inherits still works
	}
}

// OnOwnThread runs work on a claimed thread, which ends with it. A child's
// parent-death signal fires then, so work must wait for its child.
func OnOwnThread(work func() error) error {
	done := make(chan error)
	go func() {
		ClaimThread()
		done <- work()
	}()
	return <-done
}

// Expose lets the OOM killer at a child that has just started.
func Expose(pid int) {
	if sheltered() {
		_ = os.WriteFile("/proc/"+strconv.Itoa(pid)+"/oom_score_adj", []byte("0"), 0) // it may have ended
	}
}

func sheltered() bool {
	score, _ := os.ReadFile("/proc/self/oom_score_adj")
	return strings.HasPrefix(string(score), "-")
}

// Environment is this process's own, without what is addressed to it alone.
func Environment() []string {
	env := slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return slices.Contains([]string{"NOTIFY_SOCKET", "WATCHDOG_PID", "WATCHDOG_USEC", "LISTEN_FDS", "LISTEN_PID"}, name)
	})
	if sheltered() && os.Getenv("PG_OOM_ADJUST_FILE") == "" {
		// A postmaster may fork before Expose gets to it. With this, its children expose themselves.
		env = append(env, "PG_OOM_ADJUST_FILE=/proc/self/oom_score_adj")
	}
	return env
}
