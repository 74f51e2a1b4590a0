package lab

import (
	"bytes"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// commandPatience leaves a command the time to report its own time-out.
const commandPatience = 2 * patience

// A Command is a program to run on a host, with no terminal.
type Command struct {
	Args []string
	Env  []string // Added to the host's environment.
	Root bool     // Run as root instead of postgres.
}

// A Process is a command that has been started.
type Process struct {
	t              *testing.T
	name           string
	cmd            *exec.Cmd
	stdout, stderr bytes.Buffer
	done           chan struct{}
}

// A Result is what a command left.
type Result struct {
	Code           int // -1 if a signal ended it.
	Stdout, Stderr string

	t    *testing.T
	name string
}

// Pgha runs a pgha command on the host.
func (n *Node) Pgha(args ...string) Result {
	n.c.t.Helper()
	return n.Run(Command{Args: append([]string{n.Binary}, args...)})
}

// BeginPgha starts a pgha command in the background.
func (n *Node) BeginPgha(args ...string) *Process {
	n.c.t.Helper()
	return n.Begin(Command{Args: append([]string{n.Binary}, args...)})
}

// BinDir is the folder of PostgreSQL's programs.
func (c *Cluster) BinDir() string { return c.pg.binDir }

// Tool runs one of PostgreSQL's programs on the host.
func (n *Node) Tool(name string, args ...string) Result {
	n.c.t.Helper()
	return n.Run(Command{Args: append([]string{filepath.Join(n.c.pg.binDir, name)}, args...)})
}

// Run runs a command to its end.
func (n *Node) Run(command Command) Result {
	n.c.t.Helper()
	return n.Begin(command).Wait()
}

// Begin starts a command in the background.
func (n *Node) Begin(command Command) *Process {
	n.c.t.Helper()
	p := n.prepare(command)
	p.cmd.Stdout, p.cmd.Stderr = &p.stdout, &p.stderr
	n.start(p)
	return p
}

func (n *Node) prepare(command Command) *Process {
	cmd := exec.Command(command.Args[0], command.Args[1:]...)
	cmd.Dir = n.dir
	cmd.Env = append([]string{
		"PATH=" + systemPath,
		"HOME=" + n.dir,
		"LANG=C.UTF-8",
		"PGHA_CONFIG=" + n.ConfigFile,
		// The machine's own Debian clusters are none of this host's.
		"PG_CLUSTER_CONF_ROOT=" + filepath.Join(n.disk.dir, "debian"),
		// A race build otherwise sleeps for a second as it exits.
		"GORACE=atexit_sleep_ms=0",
	}, command.Env...)
	if !n.c.options.Measured {
		// Under the race detector, collecting an agent's small heap is dear.
		cmd.Env = append(cmd.Env, "GOGC=400")
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if !command.Root {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uint32(n.c.pg.uid), Gid: uint32(n.c.pg.gid)}
		cmd.SysProcAttr.AmbientCaps = n.Capabilities
	}
	// A daemon that the command leaves behind may hold its output open.
	cmd.WaitDelay = 5 * time.Second
	name := fmt.Sprintf("%s: %s %s", n, filepath.Base(cmd.Path), strings.Join(cmd.Args[1:], " "))
	return &Process{t: n.c.t, name: name, cmd: cmd, done: make(chan struct{})}
}

func (n *Node) start(p *Process) {
	n.c.t.Helper()
	n.requireOn()
	must(n.c.t, n.ns.do(p.cmd.Start))
	go func() {
		_ = p.cmd.Wait() // The outcome is in ProcessState.
		close(p.done)
	}()
}

// Running reports whether the process has not ended yet.
func (p *Process) Running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// Wait returns when the process has ended.
func (p *Process) Wait() Result {
	p.t.Helper()
	r, inTime := p.waitFor(commandPatience)
	if !inTime {
		p.t.Fatalf("still running after %s: %s", commandPatience, r)
	}
	if strings.Contains(r.Output(), raceMark) {
		p.t.Errorf("data race: %s", r)
	}
	return r
}

// waitFor kills the process if it outlasts the limit.
func (p *Process) waitFor(limit time.Duration) (r Result, inTime bool) {
	timer := time.AfterFunc(limit, func() { _ = p.cmd.Process.Kill() })
	<-p.done
	return Result{
		Code: p.cmd.ProcessState.ExitCode(), Stdout: p.stdout.String(), Stderr: p.stderr.String(),
		t: p.t, name: p.name,
	}, timer.Stop()
}

// Output is both streams together.
func (r Result) Output() string { return r.Stdout + r.Stderr }

func (r Result) String() string {
	return fmt.Sprintf("%s: exit %d\n%s", r.name, r.Code, r.Output())
}

// Succeeds requires exit status 0, and the phrases in the output.
func (r Result) Succeeds(phrases ...string) Result {
	r.t.Helper()
	return r.Exits(0, phrases...)
}

// Exits requires the exit status, and the phrases in the output.
func (r Result) Exits(code int, phrases ...string) Result {
	r.t.Helper()
	if r.Code != code {
		r.t.Fatalf("want exit %d, got %s", code, r)
	}
	return r.says(phrases)
}

// Fails requires any exit status but 0, and the phrases in the output.
func (r Result) Fails(phrases ...string) Result {
	r.t.Helper()
	if r.Code <= 0 {
		r.t.Fatalf("want a failure, got %s", r)
	}
	return r.says(phrases)
}

func (r Result) says(phrases []string) Result {
	r.t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(r.Output(), phrase) {
			r.t.Fatalf("want %q in the output of %s", phrase, r)
		}
	}
	return r
}
