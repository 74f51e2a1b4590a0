// Package script runs an operator's command: without a shell, for a limited
// time, and in a process group that dies with the agent.
package script

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/pgha/pgha/postgres/spawn"
)

// killWait is how long a killed command gets to go. One that hangs on a disk,
// or has become another user, is left behind.
const killWait = time.Second

// Script is one run of a command.
type Script struct {
	Words []string
	// Env is added to the agent's environment.
	Env []string
	// Timeout may be 0 for none.
	Timeout time.Duration
	// Line gets the first lines of its output, as they come.
	Line func(string)
}

// Run returns nil if the command exits with status 0, and only then leaves what
// it started in the background alive. An error continues "the command", and
// ends with its last line of output. If ctx ends, the error is that of ctx.
func (s Script) Run(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	limited, cancel := ctx, func() {}
	if s.Timeout > 0 {
		limited, cancel = context.WithTimeout(ctx, s.Timeout)
	}
	defer cancel()
	out := &output{each: s.Line}
	var failure error
	done := make(chan struct{})
	go func() {
		defer close(done)
		spawn.ClaimThread()
		failure = s.run(limited, out)
	}()
	select {
	case <-done:
		if failure == nil || limited.Err() == nil {
			return out.explain(failure)
		}
	case <-limited.Done():
		select {
		case <-done:
		case <-time.After(killWait):
		}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return out.explain(fmt.Errorf("did not finish within %s", s.Timeout))
}

func (s Script) run(ctx context.Context, out *output) error {
	closeInherited()
	cmd := exec.CommandContext(ctx, s.Words[0], s.Words[1:]...)
	cmd.Dir, cmd.Env = "/", append(environment(), s.Env...)
	// The signal covers the moment before the tether holds. It is tied to the thread that forks.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}

	pipe, err := out.open()
	if err != nil {
		return fmt.Errorf("cannot be started: %w", err)
	}
	cmd.Stdout, cmd.Stderr = pipe, pipe
	err = cmd.Start()
	_ = pipe.Close()
	if err != nil {
		if cause := Check(s.Words[0]); cause != nil {
			err = cause
		}
		return fmt.Errorf("cannot be started: %w", err)
	}
	spawn.Expose(cmd.Process.Pid)
	group, err := tie(cmd.Process.Pid)
	if err != nil {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_ = cmd.Wait()
		return fmt.Errorf("cannot be tied to the agent: %w", err)
	}
	defer context.AfterFunc(ctx, group.kill)()
	if err = cmd.Wait(); err == nil {
		group.release()
	}
	group.kill()
	out.drain()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
		return fmt.Errorf("exited with status %d", exit.ExitCode())
	} else if err != nil {
		return fmt.Errorf("ended with %w", err)
	}
	return nil
}

// environment leaves out passwords, and the agent's own variables.
func environment() []string {
	return slices.DeleteFunc(spawn.Environment(), func(entry string) bool {
		return slices.ContainsFunc([]string{
			"PGHA_", "PGPASSWORD=", "PGPASSFILE=", "PGSSLPASSWORD=", "CREDENTIALS_DIRECTORY=",
		}, func(prefix string) bool { return strings.HasPrefix(entry, prefix) })
	})
}

// closeInherited keeps back the descriptors that the agent was started with. Those that it opens close by themselves.
var closeInherited = sync.OnceFunc(func() {
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		if fd, _ := strconv.Atoi(entry.Name()); fd > 2 {
			syscall.CloseOnExec(fd)
		}
	}
})
