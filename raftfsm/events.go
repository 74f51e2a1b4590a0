package raftfsm

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

const (
	maxEvents       = 200
	maxEventMessage = 2000
)

// Event is something that happened, for the operator.
type Event struct {
	Time    time.Time `json:"time"`
	Kind    string    `json:"kind"`
	Member  string    `json:"member"`
	Message string    `json:"message"`
}

func (c *change) event(kind, member, format string, args ...any) {
	c.record(Event{c.at, kind, member, fmt.Sprintf(format, args...)})
}

func (c *change) record(e Event) {
	e.Message = strings.ToValidUTF8(e.Message[:min(len(e.Message), maxEventMessage)], "")
	known := slices.ContainsFunc(c.Events, func(old Event) bool {
		return old.Time.Equal(e.Time) && old.Member == e.Member && old.Message == e.Message
	})
	if !known {
		c.Events = appendBounded(c.Events, e, maxEvents)
	}
}

// Record adds an event to the log, once.
type Record struct {
	Event Event `json:"event"`
}

func (r Record) apply(c *change) error {
	c.record(r.Event)
	return nil
}
