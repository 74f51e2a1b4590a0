package agent

import (
	"sync"

	"github.com/pgha/pgha/raftfsm"
)

// whereabouts is where a member has said that it is. A later boot's word counts more.
type whereabouts struct {
	Address string `json:"address"`
	Boot    uint64 `json:"boot"`
}

// addressBook holds the addresses that the member records do not have yet,
// since changing those takes a quorum. A wrong entry does no harm: every
// connection checks the id, and a member that is not heard is asked again.
type addressBook struct {
	self string

	mu      sync.Mutex
	entries map[string]bookEntry
}

type bookEntry struct {
	whereabouts
	// overrules is the recorded address that the entry stands in for. It is
	// void once the record has another.
	overrules string
}

func newAddressBook(self string, here whereabouts) *addressBook {
	return &addressBook{self: self, entries: map[string]bookEntry{self: {whereabouts: here}}}
}

func (b *addressBook) locate(m raftfsm.Member) string {
	b.mu.Lock()
	defer b.mu.Unlock()
	entry, known := b.entries[m.ID]
	if known && entry.overrules == m.Address {
		return entry.Address
	} else if known {
		entry.overrules = ""
		b.entries[m.ID] = entry
	}
	return m.Address
}

// learn takes another member's news, and reports whether any member has moved.
func (b *addressBook) learn(state *raftfsm.State, news map[string]whereabouts) (moved bool) {
	for _, m := range state.Members {
		told, ok := news[m.ID]
		before := b.locate(m)
		b.mu.Lock()
		if ok && m.ID != b.self && told.Boot > b.entries[m.ID].Boot {
			b.entries[m.ID] = bookEntry{told, m.Address}
			moved = moved || told.Address != before
		}
		b.mu.Unlock()
	}
	return moved
}

// news is this member's own address, and the entries that are in force.
func (b *addressBook) news(state *raftfsm.State) map[string]whereabouts {
	b.mu.Lock()
	defer b.mu.Unlock()
	news := map[string]whereabouts{b.self: b.entries[b.self].whereabouts}
	for _, m := range state.Members {
		if entry, known := b.entries[m.ID]; known && entry.overrules == m.Address && entry.Address != m.Address {
			news[m.ID] = entry.whereabouts
		}
	}
	return news
}
