package lab

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// A logPipe carries what a host's agents print to their log, as a service manager would.
type logPipe struct {
	path     string
	from, to *os.File
	stopped  chan struct{}
}

func (n *Node) pipeLog() {
	t := n.c.t
	t.Helper()
	p := &logPipe{path: filepath.Join(n.dir, "agent.pipe")}
	must(t, unix.Mkfifo(p.path, 0o600))
	var err error
	// Open for writing too, it does not end with an agent.
	p.from, err = os.OpenFile(p.path, os.O_RDWR, 0)
	must(t, err)
	t.Cleanup(func() { p.from.Close() })
	p.to, err = os.OpenFile(n.agentLogFile(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	must(t, err)
	t.Cleanup(func() { p.to.Close() })
	p.drain()
	n.logPipe = p
}

func (p *logPipe) drain() {
	p.stopped = make(chan struct{})
	go func() {
		defer close(p.stopped)
		buffer := make([]byte, 64<<10)
		for {
			size, err := p.from.Read(buffer)
			if err != nil {
				return
			}
			_, _ = p.to.Write(bytes.ReplaceAll(buffer[:size], []byte{filler}, nil))
		}
	}()
}

// filler is what BlockLog fills the pipe with.
const filler = 0

// BlockLog stops reading the agent's output and fills its pipe, so that the
// agent's next write to it hangs.
func (n *Node) BlockLog() (unblock func()) {
	t, p := n.c.t, n.logPipe
	t.Helper()
	t.Logf("block the log of %s", n)
	must(t, p.from.SetReadDeadline(time.Now()))
	<-p.stopped
	fd, err := unix.Open(p.path, unix.O_WRONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	must(t, err)
	defer unix.Close(fd)
	// Single bytes leave no room even for a short line.
	for !errors.Is(err, unix.EAGAIN) {
		must(t, err)
		_, err = unix.Write(fd, []byte{filler})
	}
	return func() {
		must(t, p.from.SetReadDeadline(time.Time{}))
		p.drain()
	}
}
