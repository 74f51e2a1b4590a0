package script

import (
	"bufio"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"time"
	"unicode"
)

const (
	maxLines    = 100
	maxLineSize = 500
	// maxQuoted is how much of the last line goes into an error, which travels in reports.
	maxQuoted = 150
	// drainWait is for the last output of a command that has left a process with its pipe.
	drainWait = 100 * time.Millisecond
)

// output reads all that a command prints, so that it never blocks, and passes on the first of it.
type output struct {
	each  func(string)
	last  atomic.Pointer[string]
	ended chan struct{}
}

// open returns the end for the command to write to.
func (o *output) open() (*os.File, error) {
	from, to, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	o.ended = make(chan struct{})
	go func() {
		defer close(o.ended)
		defer from.Close()
		o.read(bufio.NewReaderSize(from, 32<<10))
	}()
	return to, nil
}

func (o *output) read(reader *bufio.Reader) {
	for count, continued := 0, false; ; {
		piece, more, err := reader.ReadLine()
		if err != nil {
			return
		}
		if line := tidy(piece, maxLineSize); line != "" && !continued {
			o.last.Store(&line)
			if count++; count <= maxLines {
				o.each(line)
			} else if count == maxLines+1 {
				o.each("(the rest of the output is left out)")
			}
		}
		continued = more
	}
}

// tidy makes text short, and safe for a terminal.
func tidy(text []byte, limit int) string {
	return strings.TrimSpace(strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, strings.ToValidUTF8(string(text[:min(len(text), limit)]), "")))
}

func (o *output) drain() {
	select {
	case <-o.ended:
	case <-time.After(drainWait):
	}
}

// explain adds the last line to an error.
func (o *output) explain(err error) error {
	if last := o.last.Load(); err != nil && last != nil {
		return fmt.Errorf("%w (%s)", err, tidy([]byte(*last), maxQuoted))
	}
	return err
}
