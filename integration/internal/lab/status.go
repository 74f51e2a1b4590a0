package lab

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Status is the output of `pgha status --format json`. It is declared apart
// from the product's types, so that a renamed field fails a test.
type Status struct {
	Cluster    string `json:"cluster"`
	Primary    string `json:"primary"`     // Empty for null.
	RaftLeader string `json:"raft_leader"` // Empty for null.
	Paused     bool   `json:"paused"`
	Quorum     bool   `json:"quorum"`
	Healthy    bool   `json:"healthy"`
	Failover   struct {
		Ready       bool   `json:"ready"`
		Candidate   string `json:"candidate"`
		BytesAtRisk int64  `json:"bytes_at_risk"`
		Reason      string `json:"reason"`
	} `json:"failover"`
	Warnings []string `json:"warnings"`
	Members  []Member `json:"members"`

	SynchronousMode string `json:"synchronous_mode"`
	Scheduled       []struct {
		Kind    string    `json:"kind"`
		At      time.Time `json:"at"`
		Members []string  `json:"members"`
	} `json:"scheduled"`
}

// A Member is one entry of Status.
type Member struct {
	ID       string `json:"id"`
	Name     string `json:"name"`
	Role     string `json:"role"`
	State    string `json:"state"`
	Alive    bool   `json:"alive"`
	Voter    bool   `json:"voter"`
	Timeline int    `json:"timeline"`
	LSN      string `json:"lsn"`
	LagBytes int64  `json:"lag_bytes"`
	Reason   string `json:"reason"`

	PendingRestart []Change `json:"pending_restart"`
}

// A Change is a parameter's value that waits for a restart.
type Change struct {
	Name string `json:"name"`
	From string `json:"from"`
	To   string `json:"to"`
}

// A Timeline is one entry of `pgha history --format json`.
type Timeline struct {
	Timeline int       `json:"timeline"`
	LSN      string    `json:"lsn"`
	Time     time.Time `json:"time"`
	Member   string    `json:"member"`
}

// An Event is one entry of `pgha events --format json`.
type Event struct {
	Time    time.Time `json:"time"`
	Kind    string    `json:"kind"`
	Member  string    `json:"member"`
	Message string    `json:"message"`
}

// Member returns the node's entry, or the zero value if it has none.
func (s Status) Member(n *Node) Member {
	for _, m := range s.Members {
		if m.Name == n.Name {
			return m
		}
	}
	return Member{}
}

// Warns reports whether one warning holds all the phrases.
func (s Status) Warns(phrases ...string) bool {
	return slices.ContainsFunc(s.Warnings, func(warning string) bool {
		return !slices.ContainsFunc(phrases, func(phrase string) bool { return !strings.Contains(warning, phrase) })
	})
}

func (n *Node) decode(command string, into any) error {
	n.c.t.Helper()
	r := n.Run(Command{Args: []string{pollBinary, command, "--format", "json"}})
	if r.Code != 0 {
		return errors.New(r.String())
	}
	if err := json.Unmarshal([]byte(r.Stdout), into); err != nil {
		return fmt.Errorf("%w: %s", err, r)
	}
	return nil
}

// Status returns the node's view of the cluster.
func (n *Node) Status() (s Status) {
	n.c.t.Helper()
	must(n.c.t, n.decode("status", &s))
	return s
}

// WaitStatus returns the node's first status that meets the condition.
func (n *Node) WaitStatus(what string, condition func(Status) bool) (s Status) {
	n.c.t.Helper()
	n.c.Eventually(n.Name+" reports that "+what, func() error {
		s = Status{}
		if err := n.decode("status", &s); err != nil || condition(s) {
			return err
		}
		return fmt.Errorf("status is %+v", s)
	})
	return s
}

// History returns the timelines that the node lists.
func (n *Node) History() (history []Timeline) {
	n.c.t.Helper()
	must(n.c.t, n.decode("history", &history))
	return history
}

// AllEvents returns the events that the node lists, oldest first.
func (n *Node) AllEvents() (events []Event) {
	n.c.t.Helper()
	must(n.c.t, n.decode("events", &events))
	return events
}

// Events returns the events of one kind that concern a member, or with nil, any.
func (n *Node) Events(kind string, member *Node) []Event {
	n.c.t.Helper()
	return slices.DeleteFunc(n.AllEvents(), func(e Event) bool {
		return e.Kind != kind || member != nil && e.Member != member.Name
	})
}

// WaitEvent waits until Events has an entry, and returns the first.
func (n *Node) WaitEvent(kind string, member *Node) (event Event) {
	n.c.t.Helper()
	n.c.Eventually(fmt.Sprintf("%s lists a %s event", n, kind), func() error {
		events := n.Events(kind, member)
		if len(events) == 0 {
			return fmt.Errorf("there is none for member %v", member)
		}
		event = events[0]
		return nil
	})
	return event
}
