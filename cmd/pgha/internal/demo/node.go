package demo

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// A node stands for one host: an agent, its guard and its server.
type node struct {
	name         string
	dir          folder
	clusterPort  int
	postgresPort int
	password     string
	detached     bool // the agent may outlive the demo

	agent  int           // pid
	exited chan struct{} // closed once the agent is reaped; nil while it is meant to be down
}

func (n *node) path(elem ...string) string { return n.dir.path(append([]string{n.name}, elem...)...) }
func (n *node) configFile() string         { return n.path("pgha.toml") }
func (n *node) address() string            { return net.JoinHostPort(loopback, strconv.Itoa(n.clusterPort)) }

// pgha prepares a command against this node. It gets its own session, so that
// Ctrl-C reaches only the demo, which then stops everything in order.
func (n *node) pgha(ctx context.Context, verb string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, n.dir.binary(), append([]string{verb, "--config", n.configFile()}, args...)...)
	// The user's own folders may be closed to nobody, and initdb fails on a
	// locale that is named but not installed.
	cmd.Dir = n.path()
	cmd.Env = append(cmd.Environ(), "HOME="+n.path(), "TMPDIR="+n.path(), "LC_ALL=C.UTF-8")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	return cmd
}

func (n *node) start() error {
	log, err := os.OpenFile(n.path("agent.log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	cmd := n.pgha(context.Background(), "run")
	cmd.Stdout, cmd.Stderr = log, log
	if !n.detached {
		cmd.SysProcAttr.Pdeathsig = syscall.SIGTERM
	}
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("start the agent of %s: %w", n.name, err)
	}
	exited := make(chan struct{})
	n.agent, n.exited = cmd.Process.Pid, exited
	go func() {
		_ = cmd.Wait() // the log says why
		close(exited)
	}()
	return nil
}

func (n *node) agentDied() bool {
	select {
	case <-n.exited:
		return true
	default:
		return false
	}
}

// command runs a pgha command to its end and returns what it printed.
func (n *node) command(ctx context.Context, verb string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := n.pgha(ctx, verb, args...)
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &stdout, &stderr, time.Second
	if err := cmd.Run(); err != nil {
		if ctx.Err() != nil {
			err = ctx.Err()
		}
		// Not wrapped: the command's exit status must not become the demo's.
		return "", fmt.Errorf("`pgha %s` on %s failed (%s):\n%s", verb, n.name, err.Error(), indent(stdout.String()+stderr.String()))
	}
	return stdout.String(), nil
}

// crash ends the node as a power cut would. Every process is frozen before any
// is killed, so none can notice and hand over in good order.
func (n *node) crash() error {
	guard, err := readPid(n.path("state", "guard.lock"))
	if err != nil {
		return err
	}
	postmaster, err := readPid(n.path("data", "postmaster.pid"))
	if err != nil {
		return err
	}
	pids := []int{n.agent, guard, postmaster}
	for _, pid := range pids {
		if err := n.dir.signal(pid, syscall.SIGSTOP); err != nil {
			return err
		}
	}
	for _, pid := range n.dir.children(postmaster) {
		_ = n.dir.signal(pid, syscall.SIGSTOP) // a backend may have just exited
		pids = append(pids, pid)
	}
	// Children first: the kernel wakes a stopped process group when it is orphaned.
	for _, pid := range slices.Backward(pids) {
		_ = n.dir.signal(pid, syscall.SIGKILL)
	}
	<-n.exited
	n.exited = nil
	// Parents first: each one that is reaped has left its children to us.
	for _, pid := range pids[1:] {
		eventually(killGrace, func() bool {
			reaped, err := syscall.Wait4(pid, nil, syscall.WNOHANG, nil)
			return reaped == pid || err != nil
		})
	}
	return nil
}

// logs lists the agent's log and whatever logs its guard and server keep.
func (n *node) logs() []string {
	var paths []string
	_ = filepath.WalkDir(n.path(), func(path string, _ fs.DirEntry, _ error) error {
		if strings.HasSuffix(path, ".log") {
			paths = append(paths, path)
		}
		return nil
	})
	return paths
}
