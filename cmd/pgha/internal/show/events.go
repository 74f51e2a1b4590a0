package show

import (
	"fmt"
	"io"

	"github.com/pgha/pgha/raftfsm"
)

// Events gives one line for each event, oldest first. Lines are not wrapped, so
// that grep finds whole events and commands can be pasted.
func Events(w io.Writer, events []raftfsm.Event) {
	for _, e := range events {
		fmt.Fprintf(w, "%s  %-10s  %s\n", clock(e.Time), e.Kind, e.Message)
	}
}
