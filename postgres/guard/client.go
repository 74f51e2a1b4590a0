package guard

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pgha/pgha/transport/rpc"
)

// unresponsive is how long a guard may take to answer. After that it is
// killed, which stops its server, so that a new one can take its place.
const unresponsive = 10 * time.Second

var errGone = errors.New("the guard is gone")

// Client is the agent's connection to one guard process.
type Client struct {
	conn    net.Conn
	process *os.Process
	replies chan message
	gone    chan struct{}
	calling sync.Mutex

	mu     sync.Mutex
	status Status
}

// Connect reaches the guard of stateDir, and runs argv if there is none.
// changed is called when the status changes on its own, or the guard dies.
func Connect(stateDir string, argv []string, changed func()) (*Client, error) {
	conn, err := dial(stateDir)
	if err != nil {
		if conn, err = spawnGuard(stateDir, argv); err != nil {
			return nil, err
		}
	}
	c := &Client{conn: conn, replies: make(chan message, 1), gone: make(chan struct{})}
	if c.process, err = peerProcess(conn); err != nil {
		_ = conn.Close()
		return nil, err
	}
	go c.read(changed)
	if err := c.call(request{Op: opStatus}); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func dial(stateDir string) (*net.UnixConn, error) {
	return rpc.DialUnix(context.Background(), filepath.Join(stateDir, socketName))
}

func spawnGuard(stateDir string, argv []string) (*net.UnixConn, error) {
	complaints, sink, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer complaints.Close()
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir, cmd.Stderr = "/", sink
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	err = cmd.Start()
	_ = sink.Close()
	if err != nil {
		return nil, fmt.Errorf("start the guard: %w", err)
	}
	exited := make(chan struct{})
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	for giveUp := time.After(unresponsive); ; {
		if conn, err := dial(stateDir); err == nil {
			return conn, nil
		}
		select {
		case <-exited:
			line, _ := bufio.NewReader(complaints).ReadString('\n')
			return nil, fmt.Errorf("the guard did not start: %q", line)
		case <-giveUp:
			_ = cmd.Process.Kill()
			return nil, errors.New("the guard did not start in time")
		case <-time.After(2 * time.Millisecond):
		}
	}
}

func peerProcess(conn *net.UnixConn) (*os.Process, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	var peer *unix.Ucred
	controlErr := raw.Control(func(fd uintptr) {
		peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
	})
	if err := errors.Join(controlErr, err); err != nil {
		return nil, fmt.Errorf("identify the guard: %w", err)
	}
	return os.FindProcess(int(peer.Pid))
}

func (c *Client) read(changed func()) {
	lines := bufio.NewScanner(c.conn)
	lines.Buffer(nil, maxMessage)
	for lines.Scan() {
		var m message
		if json.Unmarshal(lines.Bytes(), &m) != nil {
			break
		}
		c.mu.Lock()
		c.status = m.Status
		c.mu.Unlock()
		if m.Reply {
			c.replies <- m
		} else {
			changed()
		}
	}
	c.Close()
	close(c.gone)
	changed()
	// An agent that re-executed itself is still the guard's parent.
	_, _ = c.process.Wait()
}

func (c *Client) call(req request) error {
	c.calling.Lock()
	defer c.calling.Unlock()
	req.Version = protocolVersion
	if err := json.NewEncoder(c.conn).Encode(req); err != nil {
		return errGone
	}
	// Count ticks, not time: if it was the agent that stood still, the reply is waiting.
	const ticks = 10
	for range ticks {
		select {
		case reply := <-c.replies:
			if reply.Error != "" {
				return errors.New(reply.Error)
			}
			return nil
		case <-c.gone:
			return errGone
		case <-time.After(unresponsive / ticks):
		}
	}
	_ = c.process.Kill()
	c.Close()
	return errors.New("the guard did not answer, and was killed")
}

// Status is the guard's latest status. It is false once the guard is gone.
func (c *Client) Status() (Status, bool) {
	select {
	case <-c.gone:
		return Status{}, false
	default:
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.status, true
}

// Arm sets the deadline of an epoch, on the clock of Now. The guard keeps the
// note for the next agent.
func (c *Client) Arm(epoch uint64, deadline time.Duration, note json.RawMessage, watchdog Watchdog) error {
	return c.call(request{Op: opArm, Epoch: epoch, Deadline: deadline, Note: note, Watchdog: watchdog})
}

// TryWatchdog tells whether a watchdog could back a deadline.
func (c *Client) TryWatchdog(watchdog Watchdog) error {
	return c.call(request{Op: opTry, Watchdog: watchdog})
}

// Forget ends an epoch for good. It fails while an armed guard's server is up.
func (c *Client) Forget(epoch uint64) error { return c.call(request{Op: opForget, Epoch: epoch}) }

// Look has the guard take charge of any server in dataDir that it did not start.
func (c *Client) Look(dataDir string) error { return c.call(request{Op: opLook, DataDir: dataDir}) }

// Start starts the postmaster of dataDir.
func (c *Client) Start(dataDir string, command Command) error {
	return c.call(request{Op: opStart, DataDir: dataDir, Command: command})
}

// Stop begins a fast or an immediate shutdown.
func (c *Client) Stop(immediate bool) error {
	return c.call(request{Op: opStop, Immediate: immediate})
}

// Close leaves the guard to itself. It exits when it has no server.
func (c *Client) Close() { _ = c.conn.Close() }
