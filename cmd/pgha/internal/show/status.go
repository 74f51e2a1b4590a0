package show

import (
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
)

// Status answers first who is primary and whether anything is wrong, then gives the detail.
func Status(w io.Writer, s ha.Status) {
	if len(s.Members) == 0 {
		paragraph(w, s.Member+": ", strings.Join(s.Warnings, " "))
		return
	}
	paragraph(w, "", headline(s))
	paragraph(w, "", outlook(s))
	fmt.Fprintln(w)

	rows := [][]string{{"NAME", "ROLE", "STATE", "TIMELINE", "LSN", "LAG", "VOTER"}}
	for _, m := range s.Members {
		lag, voter := "-", "no"
		if m.LagBytes != nil && m.Role != ha.RolePrimary {
			lag = config.FormatSize(*m.LagBytes)
		}
		if m.Voter {
			voter = "yes"
		}
		rows = append(rows, []string{m.Name, string(m.Role), string(m.State), optional(m.Timeline, "-"), optional(m.LSN, "-"), lag, voter})
	}
	table(w, rows)

	gap := "\n"
	note := func(label, text string) {
		fmt.Fprint(w, gap)
		gap = ""
		paragraph(w, label, text)
	}
	for _, m := range s.Members {
		if m.State != ha.StateRunning && m.State != ha.StateStreaming {
			note(m.Name+": ", m.Reason)
		}
		var changes []string
		for _, change := range m.PendingRestart {
			changes = append(changes, fmt.Sprintf("%s from %s to %s", change.Name, cmp.Or(change.From, `""`), cmp.Or(change.To, `""`)))
		}
		if len(changes) > 0 {
			note(m.Name+": ", "restart pending, to change "+strings.Join(changes, ", "))
		}
	}
	for _, action := range s.Scheduled {
		whom := strings.Join(action.Members, ", ")
		if whom != "" {
			whom = map[string]string{"switchover": " to ", "restart": " of "}[action.Kind] + whom
		}
		note("Scheduled: ", fmt.Sprintf("a %s%s at %s", action.Kind, whom, clock(action.At)))
	}
	for _, warning := range s.Warnings {
		note("Warning: ", warning)
	}
}

func headline(s ha.Status) string {
	health := "is healthy"
	if !s.Healthy {
		health = "is NOT healthy"
	}
	if s.Paused {
		health += ", and PAUSED"
	}
	if s.Primary == nil {
		return fmt.Sprintf("Cluster %s %s. There is NO PRIMARY.", s.Cluster, health)
	}
	return fmt.Sprintf("Cluster %s %s. The primary is %s.", s.Cluster, health, *s.Primary)
}

func outlook(s ha.Status) string {
	f := s.Failover
	switch {
	case s.Primary == nil && f.Ready:
		return fmt.Sprintf("%s is about to take over.", optional(f.Candidate, ""))
	case s.Primary == nil:
		return fmt.Sprintf("Why: %s.", f.Reason)
	case !f.Ready:
		return fmt.Sprintf("If %s died now, NOBODY would take over: %s.", *s.Primary, f.Reason)
	}
	loss := "the last commits could be lost: it is " + config.FormatSize(f.BytesAtRisk) + " behind"
	if s.SynchronousMode == config.SyncOn || s.SynchronousMode == config.SyncQuorum {
		loss = "no commit would be lost"
	}
	return fmt.Sprintf("If %s died now, %s would take over, and %s (%s).", *s.Primary, optional(f.Candidate, ""), loss, f.Reason)
}

// StatusTSV gives a header and a line for each member, with the JSON field names.
func StatusTSV(w io.Writer, s ha.Status) {
	fmt.Fprintln(w, "name\trole\tstate\talive\tvoter\ttimeline\tlsn\tlag_bytes\treason")
	for _, m := range s.Members {
		fmt.Fprintln(w, strings.Join([]string{
			m.Name, string(m.Role), string(m.State), strconv.FormatBool(m.Alive), strconv.FormatBool(m.Voter),
			optional(m.Timeline, ""), optional(m.LSN, ""), optional(m.LagBytes, ""), strings.Join(strings.Fields(m.Reason), " "),
		}, "\t"))
	}
}
