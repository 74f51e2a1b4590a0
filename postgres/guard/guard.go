package guard

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pgha/pgha/postgres/spawn"
)

// kill is a variable so that a test can see the order of the signals.
var kill = unix.Kill

// guard is the state of the guard process. One goroutine owns it.
type guard struct {
	Status
	timer    killTimer
	watchdog watchdog
	dataDir  string
	// pidfd is open while an adopted postmaster lives.
	pidfd   int
	adopted chan struct{} // receives when that postmaster exits
	// killAt is set while the server's processes are being swept away.
	killAt time.Duration
	// killed is true once the sweep has sent each of them SIGKILL.
	killed bool
	// tooNear counts the deadlines in a row that came too late for the watchdog.
	tooNear int
}

func (g *guard) handle(req request) error {
	g.advance()
	if req.DataDir != "" && !g.Up {
		g.dataDir = req.DataDir
	}
	switch req.Op {
	case opStatus:
		return nil
	case opArm:
		return g.arm(req)
	case opForget:
		return g.forget(req.Epoch)
	case opLook:
		return g.look()
	case opStart:
		return g.start(req.Command)
	case opStop:
		g.stop(req.Immediate)
		return nil
	case opTry:
		return g.tryWatchdog(req.Watchdog)
	}
	return fmt.Errorf("this guard is too old for %.64q: restart PostgreSQL to replace it", req.Op)
}

func (g *guard) arm(req request) error {
	switch {
	case req.Epoch <= g.Ended || req.Epoch < g.Epoch:
		return fmt.Errorf("epoch %d has ended", req.Epoch)
	case req.Deadline <= Now():
		return errors.New("the deadline has passed")
	case g.Deadline != 0 && g.Epoch == 0:
		return errors.New("the fence is still at work")
	}
	if err := g.armWatchdog(req); err != nil {
		return err
	}
	g.Epoch, g.Deadline, g.Note = req.Epoch, req.Deadline, req.Note
	return g.setTimer()
}

// forget ends an epoch early. It refuses while the server that may have been
// writable under it still has a process.
func (g *guard) forget(epoch uint64) error {
	if g.Up && g.Deadline != 0 && g.Deadline != Unfenced {
		return errors.New("the server is still up")
	}
	g.Ended = max(g.Ended, epoch, g.Epoch)
	g.Epoch, g.Deadline, g.Note = 0, 0, nil
	return g.setTimer()
}

// setTimer points the kernel timer just behind the deadline. Killing the guard
// would not stop an adopted server, only lose the one process that can.
func (g *guard) setTimer() error {
	if g.Deadline == 0 || g.Deadline == Unfenced || g.Adopted || !g.Up {
		return g.timer.set(0)
	}
	return g.timer.set(g.Deadline + kernelAfter)
}

func (g *guard) start(command Command) error {
	if err := g.look(); err != nil {
		return err
	}
	switch {
	case g.Up:
		return errors.New("a server is already running in the data directory")
	case command.Writable && g.Epoch == 0:
		return errors.New("a writable server needs an armed guard")
	case len(command.Args) == 0:
		return errors.New("no command to start")
	}
	log, err := os.OpenFile(command.Log, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()

	// The timer runs before the server does, in case the guard stops right here.
	g.Up = true
	if err = g.setTimer(); err == nil {
		g.Postmaster, err = syscall.ForkExec(command.Args[0], command.Args, &syscall.ProcAttr{
			Dir:   "/",
			Env:   command.Env,
			Files: []uintptr{os.Stdin.Fd(), log.Fd(), log.Fd()},
			// In a group of its own but the guard's session, the postmaster is
			// orphaned by the guard's death. The kernel then continues it if it
			// is stopped, so that it acts on the SIGQUIT.
			Sys: &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGQUIT},
		})
	}
	if err != nil {
		g.down()
		return fmt.Errorf("start %s: %w", command.Args[0], err)
	}
	spawn.Expose(g.Postmaster)
	g.Runs++
	g.Crash = ""
	return nil
}

// look takes charge of processes in the data directory that the guard did not
// start: it adopts a postmaster, and sweeps away backends that have lost theirs.
func (g *guard) look() error {
	if g.Up {
		return nil
	}
	found := serverProcesses(g.dataDir, -1)
	if len(found) == 0 {
		return nil
	}
	g.Up, g.Adopted, g.Crash = true, true, ""
	g.Runs++
	i := slices.IndexFunc(found, func(p process) bool { return p.postmaster })
	pidfd, err := 0, error(unix.ESRCH)
	if i >= 0 {
		pidfd, err = unix.PidfdOpen(found[i].pid, 0)
	}
	if errors.Is(err, unix.ESRCH) {
		g.sweep()
		return nil
	} else if err != nil {
		g.down()
		return fmt.Errorf("watch the postmaster, process %d: %w", found[i].pid, err)
	}
	g.Postmaster, g.pidfd = found[i].pid, pidfd
	go func() {
		for {
			if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}, -1); n > 0 {
				g.adopted <- struct{}{}
				return
			}
		}
	}()
	return nil
}

func (g *guard) stop(immediate bool) {
	if !g.Up {
		return
	}
	g.Stopping = true
	if immediate {
		g.sweep()
	} else {
		g.signalPostmaster(unix.SIGINT)
	}
}

func (g *guard) signalPostmaster(signal unix.Signal) {
	switch {
	case g.Postmaster == 0:
	case g.Adopted:
		_ = unix.PidfdSendSignal(g.pidfd, signal, nil, 0)
	default:
		_ = kill(g.Postmaster, signal)
	}
}

// sweep is an immediate shutdown that does not depend on the postmaster, which
// may be stopped or gone while its backends still commit.
func (g *guard) sweep() {
	if g.killAt == 0 {
		g.killAt = Now() + killAfter
		g.signalPostmaster(unix.SIGQUIT)
		g.signalOthers(unix.SIGQUIT)
	}
}

func (g *guard) signalOthers(signal unix.Signal) {
	for _, p := range serverProcesses(g.dataDir, os.Getpid()) {
		if p.pid != g.Postmaster {
			_ = kill(p.pid, signal)
		}
	}
}

// killAll leaves the postmaster for last. Should the kernel timer end a slow
// guard midway, the postmaster is still there to kill a child that does not obey.
func (g *guard) killAll() {
	g.signalOthers(unix.SIGKILL)
	g.signalPostmaster(unix.SIGKILL)
}

// advance does what is due: the fence, reaping, and the end of a sweep.
func (g *guard) advance() {
	g.tendWatchdog()
	if g.Epoch != 0 && Now() >= g.watchdog.fenceBy(g.Deadline) {
		// The deadline stays, and with it the kernel timer, until the server is down.
		g.Ended, g.Epoch, g.Note = g.Epoch, 0, nil
		g.stop(true)
		if !g.Up {
			g.down()
		}
	}
	children := g.reap()
	if g.killAt != 0 && Now() >= g.killAt {
		g.killAll()
		g.killed = true
		g.tendWatchdog()
	}
	if g.Up && g.Postmaster == 0 {
		if children || g.Adopted && Running(g.dataDir) {
			g.sweep()
		} else {
			g.down()
		}
	}
}

// reap collects dead children, and reports whether any live on. The guard is
// a subreaper, so the orphans of its postmaster are its children too.
func (g *guard) reap() bool {
	for {
		var status unix.WaitStatus
		pid, err := unix.Wait4(-1, &status, unix.WNOHANG, nil)
		switch {
		case errors.Is(err, unix.EINTR):
		case pid <= 0:
			return !errors.Is(err, unix.ECHILD)
		case pid != g.Postmaster:
		case status.Signaled():
			g.exited("was killed by " + unix.SignalName(status.Signal()))
		default:
			g.exited(fmt.Sprintf("exited with status %d", status.ExitStatus()))
		}
	}
}

func (g *guard) exited(how string) {
	if g.Adopted {
		_ = unix.Close(g.pidfd)
	}
	g.Postmaster = 0
	if !g.Stopping {
		g.Crash = how
	}
}

func (g *guard) down() {
	g.Up, g.Postmaster, g.Adopted, g.Stopping, g.killAt, g.killed = false, 0, false, false, 0, false
	if g.Epoch == 0 {
		g.Deadline = 0
		g.watchdog.stop()
	}
	_ = g.setTimer() // a timer left running only ends a guard with nothing to guard
}

// sleep is how long nothing is due.
func (g *guard) sleep() time.Duration {
	switch {
	case g.killAt != 0 && Now() < g.killAt+time.Second:
		return 2 * time.Millisecond
	case g.Epoch != 0:
		// Go's timers stand still during a suspend, so never trust one for long.
		now := Now()
		return min(g.watchdog.due(g.Deadline, now)-now, time.Second)
	case g.watchdog.device != nil:
		return min(g.watchdog.timeout/4, time.Second)
	}
	return time.Second
}
