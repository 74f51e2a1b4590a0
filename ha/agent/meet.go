package agent

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/transport"
	"github.com/pgha/pgha/transport/rpc"
)

// A meeting is how two nodes find out where they stand, when neither Raft nor
// gossip can tell them: one has moved, or their cluster has been replaced.

const (
	methodMeet = "meet"

	meetTimeout  = 2 * time.Second
	seekInterval = time.Second
)

// card is what each side of a meeting says. Cluster is empty on a node that is no member.
type card struct {
	Cluster string `json:"cluster"`
	ID      string `json:"id"`
	Name    string `json:"name"`
	// Replaced are the clusters that it knows `pgha recover` to have replaced with the one at Seed.
	Replaced []string `json:"replaced"`
	Seed     string   `json:"seed"`

	Addresses map[string]whereabouts `json:"addresses"`
	Quorum    bool                   `json:"quorum"`
	Report    ha.Report              `json:"report"`
}

// card is that of a node that is no member. One that was ousted passes that on.
func (a *agent) card() card {
	node := a.record.get()
	c := card{ID: node.ID, Name: a.Node.Name, Seed: node.Ousted.Seed}
	if node.Ousted.Cluster != "" {
		c.Replaced = []string{node.Ousted.Cluster}
	}
	return c
}

func (a *agent) serveMeet(_ context.Context, theirs card, _ func(string)) (card, error) {
	if len(theirs.Replaced) > 0 && a.record.damage.Load() != nil {
		a.stopIfReplaced(theirs)
	}
	return a.card(), nil
}

func (m *member) card() card {
	if m.record.get().Ousted.Cluster != "" {
		return m.agent.card()
	}
	v := m.view()
	return card{
		Cluster: v.State.Cluster.ID, ID: m.id, Name: m.Node.Name, Replaced: v.State.Succession.Replaced, Seed: m.Node.Advertise,
		Addresses: m.book.news(v.State), Quorum: v.Raft.Leader != "", Report: v.report,
	}
}

func (m *member) serveMeet(_ context.Context, theirs card, _ func(string)) (card, error) {
	m.heed(theirs)
	return m.card(), nil
}

// heed acts on another node's card, and reports whether a member has moved.
func (m *member) heed(theirs card) (moved bool) {
	state := m.store.State()
	switch {
	case slices.Contains(theirs.Replaced, state.Cluster.ID):
		m.oust(ousting{state.Cluster.ID, theirs.Seed})
	case theirs.Cluster == state.Cluster.ID && !state.Removed(theirs.ID) && m.book.learn(state, theirs.Addresses):
		m.Log.Info("learned of a member's new address", "from", theirs.Name)
		m.wakeup.send()
		return true
	}
	return false
}

// meetAll meets whoever answers at each address, all at once.
func (a *agent) meetAll(ctx context.Context, addresses []string, own card) (met map[string]card, failures error) {
	ctx, cancel := context.WithTimeout(ctx, meetTimeout)
	defer cancel()
	var calls sync.WaitGroup
	var mu sync.Mutex
	met = map[string]card{}
	for _, address := range addresses {
		calls.Go(func() {
			var theirs card
			conn, err := a.port.Dial(ctx, address, "", transport.Admission)
			if err == nil {
				theirs, err = rpc.Call[card](ctx, conn, methodMeet, own, nil)
			}
			mu.Lock()
			defer mu.Unlock()
			if failures = errors.Join(failures, err); err == nil && theirs.ID != own.ID {
				met[address] = theirs
			}
		})
	}
	calls.Wait()
	return met, failures
}

// seek keeps calling on the members that this one does not hear, on its leads, and on
// those that a recovery dropped. With news that Raft cannot spread, it calls on all.
func (m *member) seek() {
	var busy sync.Map
	for {
		v := m.view()
		passOn := v.Raft.Leader == "" && len(m.book.news(v.State)) > 1
		var addresses []string
		for _, other := range v.State.Members {
			if _, heard := v.reportOf(other.ID); other.ID != m.id && (!heard || passOn) {
				addresses = append(addresses, other.Address, m.book.locate(other))
			}
		}
		if len(v.unheard()) == 0 {
			m.leads.Clear()
		}
		for lead := range m.leads.Range {
			addresses = append(addresses, lead.(string))
		}
		for _, stray := range v.State.Strays() {
			addresses = append(addresses, stray.Address)
		}
		for _, address := range slices.Compact(addresses) {
			// Each on its own: a dead host, or a name that does not resolve, holds up no other.
			if _, calling := busy.LoadOrStore(address, true); !calling {
				go func() {
					defer busy.Delete(address)
					met, _ := m.meetAll(m.running, []string{address}, m.card())
					m.heed(met[address])
				}()
			}
		}
		select {
		case <-time.After(seekInterval):
		case <-m.running.Done():
			return
		}
	}
}
