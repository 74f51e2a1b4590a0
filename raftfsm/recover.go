package raftfsm

import (
	"slices"
	"time"

	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/wal"
)

const (
	maxReplaced = 16
	maxDropped  = 2 * maxMembers
)

// Succession is what a recovered cluster remembers of those that it replaced.
type Succession struct {
	// Replaced holds their ids, oldest first.
	Replaced []string `json:"replaced"`
	// Dropped were their other members.
	Dropped []Node `json:"dropped"`
}

// Recovered reports whether the cluster has replaced another.
func (s *State) Recovered() bool { return len(s.Succession.Replaced) > 0 }

// Strays are the dropped members that may yet return: no member has taken
// their name or their address.
func (s *State) Strays() []Node {
	return slices.DeleteFunc(slices.Clone(s.Succession.Dropped), func(n Node) bool {
		_, named := s.Named(n.Name)
		_, housed := s.find(func(m Member) bool { return m.Address == n.Address })
		return named || housed
	})
}

// Refounding is what a cluster needs to replace one whose majority is lost.
type Refounding struct {
	// Cluster has a new id and new passwords, which shut the old members out.
	Cluster  Cluster
	Survivor Node
	History  wal.History
	Position wal.Position
	// Epoch and Timeline are the last that count as used.
	Epoch    uint64
	Timeline uint32
	// Loss says what is known of lost commits, for the event.
	Loss string
}

// Refound returns the first state of the cluster that replaces this one. The
// survivor is its only member, and is promoted like any standby.
func (s *State) Refound(r Refounding, at time.Time) *State {
	id := r.Survivor.ID
	c := change{at: at, State: State{
		Format: Format, Index: 1, Revision: 1, Cluster: r.Cluster,
		Settings: s.Settings, SettingsVersion: s.SettingsVersion, Events: s.Events, Takeovers: s.Takeovers, Slots: s.Slots,
		Members: []Member{{Node: r.Survivor, Joined: 1, Voter: true}},
		Lock: Lock{
			Epoch: r.Epoch, Electorate: lease.Electorate{Voters: []string{id}, Data: []string{id}},
			Handover: Handover{Cause: "an operator recovered the cluster"},
		},
		Primary:    Primary{ID: id, History: r.History, Position: r.Position},
		Sync:       Sync{Confirmed: true},
		Timelines:  append(slices.Clone(s.Timelines), Timeline{ID: r.Timeline, Epoch: r.Epoch, At: at}),
		Succession: Succession{appendBounded(s.Succession.Replaced, s.Cluster.ID, maxReplaced), s.Strays()},
	}}
	dropped := ""
	for _, m := range s.Members {
		if m.Name != r.Survivor.Name {
			dropped += ", without " + m.Name
			c.Succession.Dropped = appendBounded(c.Succession.Dropped, m.Node, maxDropped)
		}
	}
	c.event("recover", r.Survivor.Name, "%s recovered the cluster at %s%s. %s", r.Survivor.Name, r.Position, dropped, r.Loss)
	return &c.State
}
