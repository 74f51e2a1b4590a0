package guard

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"reflect"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pgha/pgha/postgres/spawn"
	"github.com/pgha/pgha/transport/crowd"
	"github.com/pgha/pgha/transport/rpc"
)

const (
	// firstAgentWait is how long a new guard waits for the agent that started
	// it, and a new connection for its first request.
	firstAgentWait = 10 * time.Second
	// maxLinks bounds the connections that have spoken, and as many that have
	// not. The fence needs descriptors of its own to find the server's processes.
	maxLinks = 16
)

// Run is the guard process. It returns once there is neither a server to guard
// nor an agent.
func Run(stateDir string) error {
	// The parent-death signal fires when the forking thread ends, not the process.
	spawn.ClaimThread()

	lock, err := Lock(filepath.Join(stateDir, lockName))
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return fmt.Errorf("become a subreaper: %w", err)
	}
	timer, err := newKillTimer()
	if err != nil {
		return err
	}
	listener, err := rpc.ListenUnix(filepath.Join(stateDir, socketName))
	if err != nil {
		return err
	}
	defer listener.Close()
	g := &guard{timer: timer, watchdog: watchdog{open: openDevice}, adopted: make(chan struct{}, 1)}
	g.serve(listener)
	g.watchdog.stop() // not deferred: after a panic it must count on
	return nil
}

// Lock takes the lock file at path for this process, and notes its id there.
func Lock(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	// A process that was just killed may take a moment to let go.
	for giveUp := Now() + time.Second; unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil; {
		if Now() > giveUp {
			var holder int
			_, _ = fmt.Fscan(file, &holder)
			_ = file.Close()
			return nil, fmt.Errorf("process %d already holds %s", holder, path)
		}
		time.Sleep(5 * time.Millisecond)
	}
	// The id is a convenience; a full disk must not cost the lock.
	if n, err := fmt.Fprintln(file, os.Getpid()); err == nil {
		_ = file.Truncate(int64(n))
	}
	return file, nil
}

// link is the connection to one agent.
type link struct {
	conn   net.Conn
	outbox chan message
	told   Status
}

// agentEvent is a request from an agent, or with none its departure.
type agentEvent struct {
	link    *link
	request *request
}

func (g *guard) serve(listener net.Listener) {
	children, terminate := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(children, unix.SIGCHLD)
	signal.Notify(terminate, unix.SIGTERM, unix.SIGINT, unix.SIGHUP)
	events := make(chan agentEvent)
	silent := &crowd.Crowd{Limit: maxLinks}
	go silent.Accept(listener, func(conn net.Conn) { (&link{conn: conn, outbox: make(chan message, 64)}).run(silent, events) })

	// There is one agent, but a stray client must not take its place.
	agents := map[*link]bool{}
	for leaveAt := Now() + firstAgentWait; len(agents) > 0 || g.Up || Now() < leaveAt; {
		select {
		case event := <-events:
			if event.request == nil {
				if agents[event.link] {
					delete(agents, event.link)
					leaveAt = 0
				}
				break
			}
			if !agents[event.link] && len(agents) == maxLinks {
				_ = event.link.conn.Close()
				break
			}
			agents[event.link] = true
			reply := message{Reply: true}
			if err := g.handle(*event.request); err != nil {
				reply.Error = err.Error()
			}
			reply.Status = g.Status
			event.link.tell(reply)
		case <-terminate:
			// While there is an agent, it decides how the server stops.
			if len(agents) == 0 {
				g.stop(false)
			}
		case <-g.adopted:
			g.exited("exited")
		case <-children:
		case <-time.After(g.sleep()):
		}
		g.advance()
		for agent := range agents {
			if !reflect.DeepEqual(agent.told, g.Status) {
				agent.tell(message{Status: g.Status})
			}
		}
	}
}

func (l *link) tell(m message) {
	l.told = m.Status
	select {
	case l.outbox <- m:
	default:
		_ = l.conn.Close() // it does not read, and must not hold up the fence
	}
}

func (l *link) run(silent *crowd.Crowd, events chan<- agentEvent) {
	defer silent.Remove(l.conn)
	defer l.conn.Close()
	defer close(l.outbox) // serve has let go of the link once it took the last event
	go func() {
		for m := range l.outbox {
			_ = json.NewEncoder(l.conn).Encode(m)
		}
	}()
	lines := bufio.NewScanner(l.conn)
	lines.Buffer(nil, maxMessage)
	_ = l.conn.SetReadDeadline(time.Now().Add(firstAgentWait))
	for lines.Scan() {
		req, ok := parseRequest(lines.Bytes())
		if !ok {
			break
		}
		silent.Remove(l.conn)
		_ = l.conn.SetReadDeadline(time.Time{})
		events <- agentEvent{l, &req}
	}
	events <- agentEvent{link: l}
}
