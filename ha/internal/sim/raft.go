package sim

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/pgha/pgha/raftfsm"
)

// raft is what the library promises, and no more: one order of commands, which
// grows only while a leader has a majority. A command may land late, twice or
// never, its sender may not learn which, and every member's view may be stale.
type raft struct {
	state  *raftfsm.State
	leader *agent
	// peers is Raft's own membership: true for a voter.
	peers map[string]bool
	// limbo holds commands that were sent, and may yet land.
	limbo []raftfsm.Command
}

var errNoQuorum = errors.New("no quorum")

// takesPart is true of an agent that can store and answer Raft's messages.
func (w *world) takesPart(a *agent) bool {
	return a != nil && !a.dead && a.stoppedUntil <= w.now && a.h.hang(a.h.stateDisk) == 0 && !a.h.full(a.h.stateDisk)
}

func (w *world) couldLead(a *agent) bool {
	if !w.takesPart(a) || !w.peers[a.id] {
		return false
	}
	voters, votes := 0, 0
	for _, voter := range w.peers {
		if voter {
			voters++
		}
	}
	for _, h := range w.hosts {
		if w.peers[h.ID] && w.takesPart(h.agent) && w.linked(a.h, h, calls) {
			votes++
		}
	}
	return votes > voters/2
}

// tendRaft is elections and replication, which take a while to notice anything.
func (w *world) tendRaft() {
	w.after(w.between(100*ms, 500*ms), w.tendRaft)
	if w.leader == nil {
		for _, i := range w.rng.Perm(len(w.hosts)) {
			if a := w.hosts[i].agent; w.couldLead(a) {
				w.leader = a
				w.log("raft", "%s leads", a.h.Name)
				break
			}
		}
	} else if !w.couldLead(w.leader) {
		w.leader = nil
		w.log("raft", "no leader")
	}
	if len(w.limbo) > 0 && w.leader != nil && w.chance(0.3) {
		i := w.rng.IntN(len(w.limbo))
		command := w.limbo[i]
		if w.limbo = slices.Delete(w.limbo, i, i+1); !w.calm && w.chance(0.6) {
			_ = w.commit(command)
		}
	}
	for _, h := range w.hosts {
		if a := h.agent; a != nil && a.stoppedUntil <= w.now {
			w.replicate(a)
		}
	}
}

func (w *world) replicate(a *agent) {
	var leader *agent
	if _, peer := w.peers[a.id]; peer && w.leader != nil && w.linked(a.h, w.leader.h, calls) {
		leader = w.leader
	}
	if leader != a.leader {
		a.leader = leader
		a.wake()
	}
	if leader != nil && w.takesPart(a) {
		a.applied = w.state.Index
		a.offer(w.state)
	} else {
		a.fetch(pick(w, w.hosts...))
	}
}

func (w *world) commit(command raftfsm.Command) error {
	before := w.state
	next, err := before.Apply(before.Index+1, command, firstDay.Add(w.now))
	w.state = next
	if w.trace != nil {
		w.log("raft", "%d %s: %v", next.Index, describe(command), err)
	}
	if w.leader != nil {
		w.leader.offer(next)
	}
	if err == nil {
		w.committed(before, command)
	}
	return err
}

// propose tries until its time is up, and ends once the view shows the outcome.
func (a *agent) propose(command raftfsm.Command, done func(error)) {
	w := a.w
	giveUp := w.now + 3*time.Second
	var attempt func()
	attempt = func() {
		to := a.leader
		switch {
		case w.now >= giveUp:
			done(errNoQuorum)
			return
		case to == nil || to != w.leader || !w.linked(a.h, to.h, calls):
			a.after(100*ms, attempt)
			return
		}
		w.after(w.latency()+w.takes(6*ms), func() {
			if to != w.leader || !w.couldLead(to) || w.stormy() {
				w.limbo = append(w.limbo, command)
				a.after(w.between(200*ms, 2*time.Second), attempt)
				return
			}
			err := w.commit(command)
			outcome := w.state
			if !w.linked(a.h, to.h, calls) || w.stormy() {
				a.after(w.between(200*ms, 2*time.Second), attempt)
				return
			}
			a.after(w.latency(), func() {
				a.offer(outcome)
				a.reach(outcome.Index, giveUp, err, done)
			})
		})
	}
	attempt()
}

func (a *agent) reach(index uint64, giveUp time.Duration, outcome error, done func(error)) {
	switch {
	case a.h.view.Index >= index:
		done(outcome)
	case a.w.now >= giveUp:
		done(errNoQuorum)
	default:
		a.after(min(a.h.hang(a.h.stateDisk)+4*ms, 200*ms), func() { a.reach(index, giveUp, outcome, done) })
	}
}

// changePeers is a change that only the leader can make.
func (a *agent) changePeers(change func(peers map[string]bool), done func(error)) {
	w := a.w
	a.after(w.takes(6*ms), func() {
		if w.leader != a || !w.couldLead(a) {
			done(errNoQuorum)
			return
		}
		w.peers = maps.Clone(w.peers)
		change(w.peers)
		w.log("raft", "peers %v", w.peers)
		done(nil)
	})
}

// fetch asks a peer for its view. That is also how a member learns of its removal.
func (a *agent) fetch(from *host) {
	w := a.w
	if from == nil || from.agent == nil || a.fetching[from.index] || !w.linked(a.h, from, calls) {
		return
	}
	theirs := from.view
	if theirs.Index <= a.newest.Index {
		return
	}
	a.fetching[from.index] = true
	a.after(w.latency()+w.latency(), func() {
		if a.fetching[from.index] = false; theirs.Removed(a.id) {
			a.removed = true
			a.wake()
		} else {
			a.offer(theirs)
		}
	})
}

// offer stores a committed state, and only then shows it.
func (a *agent) offer(state *raftfsm.State) {
	if state.Index > a.newest.Index {
		a.newest = state
		a.save()
	}
}

func (a *agent) save() {
	h, state := a.h, a.newest
	if a.saving || state == h.view {
		return
	}
	a.saving = true
	a.after(max(h.sync(h.stateDisk), h.stateDisk.fullUntil-a.w.now), func() {
		a.saving, h.view = false, state
		a.wake()
		a.save()
	})
}
