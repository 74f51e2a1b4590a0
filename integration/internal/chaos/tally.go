package chaos

import (
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

// A Tally is what happened in one mode's run.
type Tally struct {
	Mode string

	faults, events     map[string]int
	acknowledged, lost int
	lastAck            time.Time
	// longestOutage includes the time for which faults kept every host down.
	longestOutage time.Duration
	// longestRecovery runs from the last repair until every member is healthy.
	longestRecovery time.Duration
}

// NewTally returns an empty tally.
func NewTally(mode Mode) *Tally {
	return &Tally{Mode: mode.Name, faults: map[string]int{}, events: map[string]int{}}
}

func (t *Tally) add(acks []lab.Ack, lost int, events map[string]int) {
	t.acknowledged, t.lost = t.acknowledged+len(acks), t.lost+lost
	for _, ack := range acks {
		if !t.lastAck.IsZero() {
			t.longestOutage = max(t.longestOutage, ack.Acked.Sub(t.lastAck))
		}
		t.lastAck = ack.Acked
	}
	for kind, count := range events {
		t.events[kind] += count
	}
}

// Summary is a table with a column for each tally.
func Summary(tallies []*Tally) string {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	counts := func(title string, of func(*Tally) int) {
		sum := 0
		for _, t := range tallies {
			sum += of(t)
			title += fmt.Sprint("\t", of(t))
		}
		fmt.Fprintf(table, "%s\t%d\n", title, sum)
	}
	times := func(title string, of func(*Tally) time.Duration) {
		var longest time.Duration
		for _, t := range tallies {
			longest = max(longest, of(t))
			title += fmt.Sprintf("\t%.1f s", of(t).Seconds())
		}
		fmt.Fprintf(table, "%s\t%.1f s\n", title, longest.Seconds())
	}
	for _, t := range tallies {
		fmt.Fprint(table, "\t", t.Mode)
	}
	fmt.Fprintln(table, "\tall")
	counts("faults", func(t *Tally) (sum int) {
		for _, count := range t.faults {
			sum += count
		}
		return sum
	})
	for _, k := range kinds {
		counts("  "+k.name, func(t *Tally) int { return t.faults[k.name] })
	}
	for _, kind := range []string{"failover", "switchover", "rewind", "clone"} {
		counts(kind+"s done", func(t *Tally) int { return t.events[kind] })
	}
	counts("commits acknowledged", func(t *Tally) int { return t.acknowledged })
	counts("commits lost", func(t *Tally) int { return t.lost })
	times("longest outage", func(t *Tally) time.Duration { return t.longestOutage })
	times("longest from repair to health", func(t *Tally) time.Duration { return t.longestRecovery })
	_ = table.Flush() // A strings.Builder does not fail.
	return text.String()
}
