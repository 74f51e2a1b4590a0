package agent

import (
	"time"

	"github.com/pgha/pgha/raftfsm"
)

func (m *member) note(kind, message string) {
	select {
	case m.events <- raftfsm.Event{Time: time.Now().UTC(), Kind: kind, Member: m.Node.Name, Message: message}:
	default:
		m.Log.Warn("too many events wait for a quorum, so this one is only logged", "event", message)
	}
}

func (m *member) deliverEvents() {
	for {
		select {
		case event := <-m.events:
			_ = m.store.Propose(m.running, raftfsm.Record{Event: event}) // it tries for as long as the member runs
		case <-m.running.Done():
			return
		}
	}
}
