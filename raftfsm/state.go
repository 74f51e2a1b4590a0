// Package raftfsm is the cluster's replicated state and the commands that
// change it. It is deterministic and does no I/O.
package raftfsm

import (
	"slices"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/wal"
)

// Format is the version of State and of the commands, on disk and on the wire.
const Format = 1

// State is the outcome of a prefix of the Raft log. Nobody changes a State
// once Apply has returned it.
type State struct {
	Format int `json:"format"`
	// Index is the Raft index of the last command applied.
	Index uint64 `json:"index"`
	// Revision rises with every change that safety rests on; see Expect.
	Revision uint64 `json:"revision"`

	Cluster         Cluster         `json:"cluster"`
	Settings        config.Settings `json:"settings"`
	SettingsVersion uint64          `json:"settings_version"`
	Members         []Member        `json:"members"` // by name
	Departed        []string        `json:"departed"`
	Lock            Lock            `json:"lock"`
	Primary         Primary         `json:"primary"`
	Sync            Sync            `json:"sync"`
	Paused          bool            `json:"paused"`
	Unfenced        []string        `json:"unfenced"`

	Transfer Transfer `json:"transfer"`
	// CalledOff is the last Transfer that came to nothing.
	CalledOff EndTransfer `json:"called_off"`
	Restarts  []Restart   `json:"restarts"`

	// Timelines lists every timeline that a promotion has reserved, whether or
	// not it lasted, oldest first.
	Timelines []Timeline `json:"timelines"`
	Events    []Event    `json:"events"`

	Succession Succession `json:"succession,omitzero"`
	Takeovers  Takeovers  `json:"takeovers,omitzero"`
	Slots      Slots      `json:"slots,omitzero"`
}

// Cluster is what is fixed when a cluster is founded.
type Cluster struct {
	ID   string `json:"id"`
	Name string `json:"name"`
	// SystemID and Major identify the database.
	SystemID            string `json:"system_id"`
	Major               int    `json:"major"`
	ReplicationPassword string `json:"replication_password"`
	RewindPassword      string `json:"rewind_password"`
}

// Node is what a member says about itself.
type Node struct {
	ID      string      `json:"id"`
	Name    string      `json:"name"`
	Address string      `json:"address"` // of the cluster port
	Witness bool        `json:"witness"`
	Host    string      `json:"host"` // of PostgreSQL
	Port    int         `json:"port"`
	Tags    config.Tags `json:"tags"`
}

// Member is a node's record.
type Member struct {
	Node
	// Joined is the Raft index at which it was added.
	Joined  uint64 `json:"joined"`
	Voter   bool   `json:"voter"`
	Leaving bool   `json:"leaving"`
}

// Lock says who may be primary. The lease says until when.
type Lock struct {
	// Holder is empty after a release.
	Holder string `json:"holder"`
	// Process is the run of the holder's agent that took the lock.
	Process    string           `json:"process"`
	Epoch      uint64           `json:"epoch"`
	Electorate lease.Electorate `json:"electorate"`
	// Served is true once the epoch's server has taken writes.
	Served bool `json:"served"`
	// Released is the last epoch that was given up by its holder.
	Released uint64 `json:"released"`
	// Handover holds from a release until the next primary is recorded.
	Handover Handover `json:"handover"`
	// PassedOver are members that failed as holders since an epoch last served.
	PassedOver []string `json:"passed_over"`
}

// Handover is what a holder says when it releases the lock.
type Handover struct {
	// Candidate, if any, is preferred as the successor.
	Candidate string `json:"candidate"`
	// Position, if known, is the least WAL that a successor must have.
	Position wal.Position `json:"position"`
	// Planned tells a switchover from a failover.
	Planned bool   `json:"planned"`
	Cause   string `json:"cause"`
	// InPause means that the operator may have promoted another since.
	InPause bool `json:"in_pause"`
}

// Primary is the member whose WAL the others follow. It stays recorded when
// it dies, until a successor is.
type Primary struct {
	ID      string      `json:"id"`
	History wal.History `json:"history"`
	// Reserved is the timeline that it is being promoted onto. Once it serves,
	// that becomes part of History and Reserved is 0.
	Reserved uint32 `json:"reserved"`
	// Jumped is true once it has moved its WAL on for the logical slots, in that promotion.
	Jumped bool `json:"jumped,omitempty"`
	// Shared is the newest timeline of History that a second member has been on.
	Shared   uint32       `json:"shared"`
	Position wal.Position `json:"position"`
}

// Timeline records who reserved a timeline number.
type Timeline struct {
	ID     uint32    `json:"id"`
	Epoch  uint64    `json:"epoch"`
	Member string    `json:"member"` // its name
	At     time.Time `json:"at"`
}

// Member finds a member by id.
func (s *State) Member(id string) (Member, bool) {
	return s.find(func(m Member) bool { return m.ID == id })
}

// Named finds a member by name.
func (s *State) Named(name string) (Member, bool) {
	return s.find(func(m Member) bool { return m.Name == name })
}

func (s *State) find(match func(Member) bool) (Member, bool) {
	if i := slices.IndexFunc(s.Members, match); i >= 0 {
		return s.Members[i], true
	}
	return Member{}, false
}

// Name is a member's name, for messages.
func (s *State) Name(id string) string {
	if m, ok := s.Member(id); ok {
		return m.Name
	}
	return "a former member"
}

// Names gives the Name of each id.
func (s *State) Names(ids []string) []string {
	names := make([]string, len(ids))
	for i, id := range ids {
		names[i] = s.Name(id)
	}
	return names
}

// LastTimeline is the highest timeline number that has been used up.
func (s *State) LastTimeline() uint32 {
	last := s.Primary.History.Current()
	for _, t := range s.Timelines {
		last = max(last, t.ID)
	}
	return last
}

// Removed reports whether id belonged to a member that has left.
func (s *State) Removed(id string) bool { return slices.Contains(s.Departed, id) }

// appendBounded appends to a copy of list, and keeps its last limit items.
func appendBounded[T any](list []T, item T, limit int) []T {
	return append(slices.Clone(list[max(0, len(list)-limit+1):]), item)
}

// with returns list plus id, leaving list as it is.
func with(list []string, id string) []string {
	if slices.Contains(list, id) {
		return list
	}
	return append(slices.Clone(list), id)
}

// without returns list less id, leaving list as it is.
func without(list []string, id string) []string {
	return slices.DeleteFunc(slices.Clone(list), func(other string) bool { return other == id })
}
