package raftfsm

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/wal"
)

const (
	maxMembers  = 32
	maxDeparted = 256
)

// Found is the first command of a cluster.
type Found struct {
	Cluster  Cluster         `json:"cluster"`
	Settings config.Settings `json:"settings"`
	Founder  Node            `json:"founder"`
	History  wal.History     `json:"history"`
	Position wal.Position    `json:"position"`
	// Running says that the founder's server takes writes already. The cluster
	// then starts in pause, the one state in which a server may without a lease.
	Running bool `json:"running,omitempty"`
}

func (f Found) apply(c *change) error {
	if c.Cluster.ID != "" {
		return errors.New("the cluster exists already")
	}
	id := f.Founder.ID
	c.Format, c.Revision = Format, 1
	c.Cluster, c.Settings = f.Cluster, f.Settings
	c.Members = []Member{{Node: f.Founder, Joined: c.Index, Voter: true}}
	c.Lock.Electorate = lease.Electorate{Voters: []string{id}, Data: []string{id}}
	c.Primary = Primary{ID: id, History: f.History, Position: f.Position}
	c.Timelines = []Timeline{{ID: f.History.Current(), Member: f.Founder.Name, At: c.at}}
	c.SettingsVersion, c.Sync.Confirmed = 1, true
	if f.Running {
		c.Paused, c.Unfenced, c.Sync.Inherited = true, []string{id}, c.Synchronous()
	}
	c.event("init", f.Founder.Name, "%s founded the cluster %s", f.Founder.Name, f.Cluster.Name)
	return nil
}

// AddMember adds a member that does not vote yet.
type AddMember struct {
	Node Node `json:"node"`
}

func (a AddMember) apply(c *change) error {
	if _, ok := c.Member(a.Node.ID); ok {
		return nil
	}
	switch {
	case c.Removed(a.Node.ID):
		return errors.New("this node was removed from the cluster")
	case len(c.Members) >= maxMembers:
		return fmt.Errorf("a cluster has at most %d members", maxMembers)
	}
	if err := c.Clash(a.Node); err != nil {
		return err
	}
	c.Members = append(slices.Clone(c.Members), Member{Node: a.Node, Joined: c.Index})
	slices.SortFunc(c.Members, func(a, b Member) int { return strings.Compare(a.Name, b.Name) })
	c.event("join", a.Node.Name, "%s joined from %s", a.Node.Name, a.Node.Address)
	return nil
}

// Clash says whether another member has node's name or address. Names are
// compared as PostgreSQL compares those of standbys: in either case.
func (s *State) Clash(node Node) error {
	for _, m := range s.Members {
		switch {
		case m.ID == node.ID:
		case strings.EqualFold(m.Name, node.Name):
			return fmt.Errorf("the name %s is taken by the member at %s: set another name in the node file, or run `pgha leave %s` first",
				node.Name, m.Address, m.Name)
		case m.Address == node.Address:
			return fmt.Errorf("the address %s is taken by the member %s: run `pgha leave %s` first", node.Address, m.Name, m.Name)
		}
	}
	return nil
}

func (c *change) edit(id string, edit func(*Member)) error {
	i := slices.IndexFunc(c.Members, func(m Member) bool { return m.ID == id })
	if i < 0 {
		return errors.New("no such member")
	}
	c.Members = slices.Clone(c.Members)
	edit(&c.Members[i])
	return nil
}

// UpdateMember changes a member's addresses and tags.
type UpdateMember struct {
	Node Node `json:"node"`
}

func (u UpdateMember) apply(c *change) error {
	if old, _ := c.Member(u.Node.ID); old.Name != u.Node.Name || old.Witness != u.Node.Witness {
		return errors.New("a member keeps its name and kind: leave and join again to change them")
	}
	// Another record may still have that address: two hosts that swapped theirs would wait for each other.
	return c.edit(u.Node.ID, func(m *Member) { m.Node = u.Node })
}

// MarkVoter notes that Raft has made a member a voter.
type MarkVoter struct {
	ID string `json:"id"`
}

func (v MarkVoter) apply(c *change) error {
	return c.edit(v.ID, func(m *Member) { m.Voter = true })
}

// BeginLeave starts a member's departure. The holder then drops it from the
// electorate, the Raft leader from Raft, and RemoveMember ends it.
type BeginLeave struct {
	ID string `json:"id"`
}

func (b BeginLeave) apply(c *change) error {
	if _, stays := c.find(func(m Member) bool { return m.ID != b.ID && m.Voter && !m.Witness && !m.Leaving }); !stays {
		return fmt.Errorf("%s is the last member with data", c.Name(b.ID))
	}
	return c.edit(b.ID, func(m *Member) { m.Leaving = true })
}

// RemoveMember drops the record of a member that nothing depends on any more.
type RemoveMember struct {
	ID string `json:"id"`
}

func (r RemoveMember) apply(c *change) error {
	m, ok := c.Member(r.ID)
	if !ok {
		return nil
	}
	if !m.Leaving || c.Needs(r.ID) {
		return fmt.Errorf("%s is still needed", m.Name)
	}
	c.Members = slices.DeleteFunc(slices.Clone(c.Members), func(m Member) bool { return m.ID == r.ID })
	c.Unfenced = without(c.Unfenced, r.ID)
	c.dropRestarts(r.ID)
	c.Departed = appendBounded(c.Departed, r.ID, maxDeparted)
	c.event("leave", m.Name, "%s left the cluster", m.Name)
	return nil
}

// Needs reports whether the lock or the primary still counts on a member.
func (s *State) Needs(id string) bool {
	return s.Lock.Electorate.Has(id) || s.Primary.ID == id ||
		slices.Contains(s.Sync.Standbys, id) || slices.Contains(s.Sync.Rule.Standbys, id)
}

// DataMembers finds members that run PostgreSQL by name, or with no names all of them.
func (s *State) DataMembers(names []string) ([]Member, error) {
	for _, name := range names {
		if m, ok := s.Named(name); !ok {
			return nil, fmt.Errorf("no member is named %s: see `pgha status`", name)
		} else if m.Witness {
			return nil, fmt.Errorf("%s is a witness, and runs no PostgreSQL", name)
		}
	}
	return slices.DeleteFunc(slices.Clone(s.Members), func(m Member) bool {
		return m.Witness || len(names) > 0 && !slices.Contains(names, m.Name)
	}), nil
}
