package guard

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

const (
	patience = 30 * time.Second
	// lifetime ends a stand-in that a killed test has left behind.
	lifetime = 2 * time.Minute
)

// TestMain lets the test binary play the guard, and the server's processes.
func TestMain(m *testing.M) {
	switch {
	case len(os.Args) == 3 && os.Args[1] == "guard":
		if err := Run(os.Args[2]); err != nil {
			fmt.Fprintln(os.Stderr, err)
		}
	case len(os.Args) > 2 && os.Args[1] == "stand-in":
		standIn(os.Args[2], os.Args[3:])
	default:
		os.Exit(m.Run())
	}
	syscall.Exit(0) // os.Exit lingers under the race detector
}

// standIn logs the signal that ends it. A "stubborn" one must be killed.
func standIn(name string, child []string) {
	signal.Ignore(syscall.SIGHUP) // to a postmaster it means reload
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGQUIT, syscall.SIGINT)
	if len(child) > 0 {
		cmd := exec.Command(os.Args[0], "stand-in", child[0])
		cmd.Stdout = os.Stdout
		_ = cmd.Start()
	}
	fmt.Printf("%s is %d\n", name, os.Getpid())
	if name == "stubborn" {
		signals = nil
	}
	select {
	case s := <-signals:
		fmt.Printf("%s got %s\n", name, s)
	case <-time.After(lifetime):
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func refused(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got %v, want %q", err, want)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for giveUp := time.Now().Add(patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(giveUp) {
			t.Fatal("gave up waiting until", what)
		}
	}
}

// dead also counts a zombie, since nobody may reap an orphan in a container.
func dead(p *os.Process) bool {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.Pid))
	return err != nil || strings.Contains(string(stat), ") Z ")
}

// host is a state directory, a data directory, and a client of their guard.
type host struct {
	*Client
	t                      *testing.T
	binary, dir, data, log string
}

func newHost(t *testing.T) *host {
	t.Parallel()
	binary, err := os.Executable()
	must(t, err)
	data, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	dir := t.TempDir()
	h := &host{t: t, binary: binary, dir: dir, data: data, log: filepath.Join(dir, "log")}
	h.connect()
	return h
}

func (h *host) connect() {
	c, err := Connect(h.dir, []string{h.binary, "guard", h.dir}, func() {})
	must(h.t, err)
	h.Client = c
	h.t.Cleanup(func() {
		c.Close()
		_ = c.process.Kill()
	})
}

func (h *host) command(writable bool, names ...string) Command {
	return Command{Args: append([]string{h.binary, "stand-in"}, names...), Log: h.log, Writable: writable}
}

// logged waits for a line of the log, and returns the rest of it.
func (h *host) logged(prefix string) (rest string) {
	h.t.Helper()
	eventually(h.t, "the log says: "+prefix, func() (whole bool) {
		content, _ := os.ReadFile(h.log)
		_, after, _ := strings.Cut(string(content), prefix)
		rest, _, whole = strings.Cut(after, "\n")
		return whole
	})
	return rest
}

// find waits until a stand-in handles signals.
func (h *host) find(name string) *os.Process {
	var pid int
	_, err := fmt.Sscan(h.logged(name+" is "), &pid)
	must(h.t, err)
	p, err := os.FindProcess(pid)
	must(h.t, err)
	h.t.Cleanup(func() { _ = p.Kill() })
	return p
}

// serve starts a writable server under epoch 1, with a distant deadline.
func (h *host) serve(names ...string) *os.Process {
	must(h.t, h.Arm(1, Now()+time.Hour, json.RawMessage(`"note"`), Watchdog{}))
	must(h.t, h.Start(h.data, h.command(true, names...)))
	return h.find(names[0])
}

// stray starts a process that looks like PostgreSQL's, behind the guard's back.
func (h *host) stray(name, title, dir string) *os.Process {
	link := filepath.Join(h.t.TempDir(), "postgres")
	must(h.t, os.Symlink(h.binary, link))
	log, err := os.OpenFile(h.log, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	must(h.t, err)
	defer log.Close()
	cmd := &exec.Cmd{Path: link, Args: []string{title, "stand-in", name}, Dir: dir, Stdout: log}
	must(h.t, cmd.Start())
	go func() { _ = cmd.Wait() }()
	return h.find(name)
}

// armSoon sets the nearest deadline that this machine can pass on in time.
func (h *host) armSoon(epoch uint64) time.Duration {
	for lead := 500 * time.Millisecond; ; lead *= 2 {
		deadline := Now() + lead
		if err := h.Arm(epoch, deadline, nil, Watchdog{}); err == nil || Now() < deadline || lead > patience {
			must(h.t, err)
			return deadline
		}
	}
}

func (h *host) await(what string, holds func(Status) bool) (status Status) {
	h.t.Helper()
	eventually(h.t, what, func() (alive bool) {
		status, alive = h.Status()
		return alive && holds(status)
	})
	return status
}

func (h *host) awaitDown() Status {
	h.t.Helper()
	return h.await("the server is down", func(s Status) bool { return !s.Up })
}

func (h *host) awaitDeath(p *os.Process, notBefore time.Duration) {
	h.t.Helper()
	if eventually(h.t, fmt.Sprint(p.Pid, " is dead"), func() bool { return dead(p) }); Now() < notBefore {
		h.t.Errorf("process %d died %s early", p.Pid, notBefore-Now())
	}
}

func TestFenceWithoutAnAgent(t *testing.T) {
	h := newHost(t)
	server := h.serve("server")
	deadline := h.armSoon(1)
	h.Close()
	h.awaitDeath(server, deadline)
	h.awaitDeath(h.process, deadline)
}

// With an adopted server there is no kernel timer, so this is the guard's own work.
func TestFenceKillsAnAdoptedServer(t *testing.T) {
	h := newHost(t)
	server := h.stray("stubborn", "postgres", h.data)
	backend := h.stray("backend", "postgres: backend", h.data)
	neighbour := h.stray("neighbour", "postgres", t.TempDir())
	must(t, h.Look(h.data))
	if s, _ := h.Status(); !s.Up || !s.Adopted || s.Postmaster != server.Pid {
		t.Fatalf("not adopted: %+v", s)
	}
	must(t, server.Signal(syscall.SIGSTOP))
	deadline := h.armSoon(1)
	h.awaitDeath(backend, deadline)
	h.awaitDeath(server, deadline)
	if s := h.awaitDown(); s.Ended != 1 || s.Deadline != 0 || s.Crash != "" || Running(h.data) {
		t.Errorf("after the fence: %+v", s)
	}
	if dead(neighbour) {
		t.Error("the server of another directory was fenced too")
	}
}

func TestTheKernelFencesForAStoppedGuard(t *testing.T) {
	h := newHost(t)
	server := h.serve("server")
	deadline := h.armSoon(1)
	must(t, h.process.Signal(syscall.SIGSTOP))
	h.awaitDeath(h.process, deadline)
	h.awaitDeath(server, deadline)
	h.logged("server got quit")
}

func TestTheServerDiesWithItsGuard(t *testing.T) {
	h := newHost(t)
	h.serve("server")
	must(t, h.process.Kill())
	h.logged("server got quit")
	eventually(t, "the client notices", func() bool {
		_, alive := h.Status()
		return !alive
	})
	refused(t, h.Arm(1, Now()+time.Hour, nil, Watchdog{}), "gone")
	h.connect()
	if s, _ := h.Status(); s.Epoch != 0 || s.Note != nil {
		t.Errorf("a new guard has an epoch to resume: %+v", s)
	}
}

// A stopped postmaster acts on no SIGQUIT, while its backends go on committing.
func TestAStoppedServerDiesWithItsGuard(t *testing.T) {
	h := newHost(t)
	server := h.serve("server")
	must(t, server.Signal(syscall.SIGSTOP))
	eventually(t, "the server is stopped", func() bool {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", server.Pid))
		return !slices.ContainsFunc(threads, func(path string) bool {
			stat, _ := os.ReadFile(path)
			return !strings.Contains(string(stat), ") T ")
		})
	})
	must(t, h.process.Kill())
	h.logged("server got quit")
}

func TestARenewalMovesBothFences(t *testing.T) {
	h := newHost(t)
	server := h.serve("server")
	old := h.armSoon(1)
	if err := h.Arm(1, Now()+time.Hour, nil, Watchdog{}); err != nil && Now() >= old {
		t.Skip("the machine stalled past the first deadline")
	}
	eventually(t, "the old deadline is well past", func() bool { return Now() > old+3*kernelAfter })
	if must(t, h.Look(h.data)); dead(server) {
		t.Error("fenced at the old deadline")
	}
}

func TestOrphansAreSwept(t *testing.T) {
	h := newHost(t)
	server := h.serve("server", "stubborn")
	orphan := h.find("stubborn")
	must(t, server.Kill())
	if s := h.awaitDown(); !dead(orphan) || s.Crash != "was killed by SIGKILL" || s.Epoch != 1 {
		t.Errorf("orphan dead: %t; %+v", dead(orphan), s)
	}
}

func TestAnEarlierServersOrphansAreSwept(t *testing.T) {
	h := newHost(t)
	orphan := h.stray("stubborn", "postgres: backend", h.data)
	refused(t, h.Start(h.data, h.command(false, "server")), "already running")
	h.awaitDown()
	h.awaitDeath(orphan, 0)
}

func TestAnEndedEpochCannotBeArmedAgain(t *testing.T) {
	h := newHost(t)
	writable := h.command(true, "server")
	refused(t, h.Start(h.data, writable), "needs an armed guard")
	refused(t, h.Arm(2, Now()-1, nil, Watchdog{}), "deadline has passed")
	h.armSoon(2)
	refused(t, h.Arm(1, Now()+time.Hour, nil, Watchdog{}), "has ended")
	h.await("the epoch is fenced", func(s Status) bool { return s.Ended == 2 })
	refused(t, h.Arm(2, Now()+time.Hour, nil, Watchdog{}), "has ended")
	refused(t, h.Start(h.data, writable), "needs an armed guard")

	must(t, h.Arm(3, Now()+time.Hour, nil, Watchdog{}))
	must(t, h.Forget(3))
	refused(t, h.Arm(3, Now()+time.Hour, nil, Watchdog{}), "has ended")
	must(t, h.Forget(4))
	refused(t, h.Arm(4, Now()+time.Hour, nil, Watchdog{}), "has ended")
	must(t, h.Start(h.data, h.command(false, "standby")))
	h.find("standby")
}

func TestStop(t *testing.T) {
	for signal, immediate := range map[string]bool{"interrupt": false, "quit": true} {
		t.Run(signal, func(t *testing.T) {
			h := newHost(t)
			h.serve("server")
			refused(t, h.Forget(1), "still up")
			must(t, h.Stop(immediate))
			if s := h.awaitDown(); s.Crash != "" || s.Runs != 1 {
				t.Errorf("after the stop: %+v", s)
			}
			// An immediate stop may come to SIGKILL before the stand-in has logged.
			if !immediate {
				h.logged("server got " + signal)
			}
			must(t, h.Forget(1))
			if s, _ := h.Status(); s.Epoch != 0 || s.Note != nil {
				t.Errorf("not forgotten: %+v", s)
			}
		})
	}
}

func TestTheNoteSurvivesANewClient(t *testing.T) {
	h := newHost(t)
	server := h.serve("server")
	h.Close()
	h.connect()
	if s, _ := h.Status(); s.Epoch != 1 || string(s.Note) != `"note"` || s.Postmaster != server.Pid || s.Adopted {
		t.Errorf("the new client sees %+v", s)
	}
}

func TestRefusalsLeaveTheGuardRunning(t *testing.T) {
	h := newHost(t)
	refused(t, h.Start(h.data, Command{Log: h.log}), "no command")
	refused(t, h.Start(h.data, Command{Args: []string{filepath.Join(h.dir, "missing")}, Log: h.log}), "no such file")
	refused(t, h.call(request{Op: "unheard-of"}), "too old")
	_, err := Lock(filepath.Join(h.dir, lockName))
	refused(t, err, fmt.Sprintf("process %d already holds", h.process.Pid))
	h.serve("server")
}
