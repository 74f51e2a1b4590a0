// Package logpipe keeps a log reader that has stopped reading from stopping the agent.
package logpipe

import (
	"bytes"
	"io"
	"time"
)

const backlog = 1024

// Writer passes lines on in the background, and drops them when too many wait.
type Writer struct {
	to    io.Writer
	queue chan func()
}

// New returns a Writer to w.
func New(w io.Writer) *Writer {
	pipe := &Writer{w, make(chan func(), backlog)}
	go func() {
		for next := range pipe.queue {
			next()
		}
	}()
	return pipe
}

// Write never blocks and never fails.
func (w *Writer) Write(line []byte) (int, error) {
	own := bytes.Clone(line)
	w.enqueue(func() { _, _ = w.to.Write(own) })
	return len(line), nil
}

func (w *Writer) enqueue(next func()) {
	select {
	case w.queue <- next:
	default:
	}
}

// Flush gives the waiting lines a moment to get out.
func (w *Writer) Flush() {
	done := make(chan struct{})
	w.enqueue(func() { close(done) })
	select {
	case <-done:
	case <-time.After(200 * time.Millisecond):
	}
}
