package agent

import (
	"encoding/json"
	"errors"
	"maps"
	"reflect"
	"sync"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/transport"
)

// The kinds of gossip message.
const (
	kindBeat   = "beat"
	kindAck    = "ack"
	kindReport = "report"
)

// peers is the exchange of reports with the other members.
type peers struct {
	mu      sync.Mutex
	reports map[string]ha.Peer
	// listening is set once the member is whole; eager while every position counts.
	listening, eager bool

	// The rest belongs to the loop.
	addresses map[string]string
	sent      ha.Report
	sentAt    lease.Instant
	askedAt   lease.Instant
	asked     int
}

// receive runs on gossip's goroutine, and must not block.
func (m *member) receive(from, kind string, body json.RawMessage) {
	m.peers.mu.Lock()
	listening := m.peers.listening
	m.peers.mu.Unlock()
	if !listening {
		return
	}
	switch kind {
	case kindBeat:
		decode(body, func(beat lease.Beat) { m.keeper.receiveBeat(from, beat) })
	case kindAck:
		decode(body, func(ack lease.Ack) { m.keeper.receiveAck(from, ack) })
	case kindReport:
		decode(body, func(report ha.Report) { m.receiveReport(from, report) })
	}
}

func decode[T any](body json.RawMessage, use func(T)) {
	var message T
	if json.Unmarshal(body, &message) == nil {
		use(message)
	}
}

func (m *member) receiveReport(from string, report ha.Report) {
	p, state := m.peers, m.store.State()
	peer := ha.Peer{Report: report, At: now()}
	p.mu.Lock()
	old := p.reports[from]
	p.reports[from] = peer
	news := isNews(old.Report, report, p.eager) || peer.At.Sub(old.At) > state.Settings.TTL/2
	p.mu.Unlock()
	if news {
		m.wakeup.send()
	}
	if sender, ok := state.Member(from); ok && report.Index > state.Index {
		m.store.Fetch(sender, m.noteRemoval)
	}
}

// isNews is false for reports that differ only in what moves all the time.
func isNews(old, report ha.Report, eager bool) bool {
	steady := func(r ha.Report) ha.Report {
		if !eager {
			r.Position.LSN, r.Lag = 0, 0
		}
		r.Beat, r.Unapplied = wal.Position{}, 0
		return r
	}
	return !reflect.DeepEqual(steady(old), steady(report))
}

func (m *member) noteRemoval(err error) {
	if errors.Is(err, transport.ErrRemoved) {
		m.removed.Store(true)
		m.wakeup.send()
	}
}

func (p *peers) snapshot(alive func(id string) bool) map[string]ha.Peer {
	p.mu.Lock()
	defer p.mu.Unlock()
	snapshot := map[string]ha.Peer{}
	for id, peer := range p.reports {
		peer.Alive = alive(id)
		snapshot[id] = peer
	}
	return snapshot
}

// tellPeers sends the report if it is news or due, and keeps gossip's roster current.
func (m *member) tellPeers(o ha.Observation, plan ha.Plan) {
	p := m.peers
	p.mu.Lock()
	p.listening, p.eager = true, plan.Eager
	p.mu.Unlock()
	addresses := map[string]string{}
	for _, other := range o.State.Members {
		addresses[other.ID] = m.book.locate(other)
	}
	if !maps.Equal(p.addresses, addresses) {
		p.addresses = addresses
		m.gossip.SetMembers(addresses, o.State.Departed)
	}

	plan.Report.API = m.api.Load().URL()
	due := restingInterval(o.State.Settings.TTL) * 3 / 4
	if plan.Eager {
		due = min(due, 3*eagerInterval)
	}
	if isNews(p.sent, plan.Report, plan.Eager) || o.Now.Sub(p.sentAt) >= due {
		p.sent, p.sentAt = plan.Report, o.Now
		m.gossip.Send(kindReport, plan.Report)
	}
	m.askIfRemoved(o)
}

// askIfRemoved calls on the other members in turn. Nobody tells a member that
// it was removed: it only finds that it is turned away.
func (m *member) askIfRemoved(o ha.Observation) {
	p := m.peers
	self, _ := o.State.Member(m.id)
	pause := time.Second
	if self.Leaving {
		pause = 100 * time.Millisecond
	} else if self.Voter && o.Raft.Leader != "" {
		return
	}
	if o.Now.Sub(p.askedAt) > pause {
		p.askedAt, p.asked = o.Now, p.asked+1
		if other := o.State.Members[p.asked%len(o.State.Members)]; other.ID != m.id {
			m.store.Fetch(other, m.noteRemoval)
		}
	}
}
