package logpipe

import (
	"fmt"
	"testing"
	"testing/synctest"
)

// reader takes no line until it is opened.
type reader struct {
	open  chan struct{}
	lines []string
}

func (r *reader) Write(line []byte) (int, error) {
	<-r.open
	r.lines = append(r.lines, string(line))
	return len(line), nil
}

// In the bubble, a Write or a Flush that blocks for good fails as a deadlock.
func TestAStuckReaderCostsOnlyLines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &reader{open: make(chan struct{})}
		w := New(r)
		defer close(w.queue)
		var line []byte // reused, as a logger's buffer is
		for i := range 2 * backlog {
			line = fmt.Append(line[:0], i)
			if n, err := w.Write(line); n != len(line) || err != nil {
				t.Errorf("Write: %d, %v", n, err)
			}
		}
		w.Flush()

		close(r.open)
		synctest.Wait()
		fmt.Fprint(w, "recovered")
		w.Flush()
		last := len(r.lines) - 1
		if last < backlog || last > backlog+1 || r.lines[last] != "recovered" {
			t.Fatalf("%d lines came out", len(r.lines))
		}
		for i, line := range r.lines[:backlog] {
			if line != fmt.Sprint(i) {
				t.Fatalf("line %d is %q", i, line)
			}
		}
	})
}
