package sim

import (
	"slices"
	"time"

	"github.com/pgha/pgha/postgres/wal"
)

// streamTimeout is how long either end takes to notice that the other is gone without a word.
const streamTimeout = 10 * time.Second

// stream is a replication connection. Like PostgreSQL, it goes by timelines
// and positions alone; the checks notice if that mixes two logs.
type stream struct {
	from, to *server
	// sent and confirmed count records.
	sent, confirmed int
	history         wal.History
	caughtUp, busy  bool
}

// dial keeps trying to reach the upstream.
func (s *server) dial() {
	w, d := s.w, &s.h.data
	if s.dialing || s.receiver != nil || s.conf.upstream == "" || s.promoting || s.stopping || !d.inRecovery || s.dead {
		return
	}
	source := w.hostNamed(s.conf.upstream)
	if from := source.server; from != nil && from.answers() && from.stoppedUntil <= w.now && w.linked(s.h, source, replication) &&
		(s.conf.slot == "" || source.data.hasSlot(s.conf.slot) && !from.sendsTo(s.h)) && s.follows(source.data.history(), source.data.synced) {
		st := &stream{from: from, to: s, sent: len(d.log), history: source.data.history()}
		s.receiver, from.senders = st, append(from.senders, st)
		w.log(s.h.Name, "streams from %s", source.Name)
		st.pump()
		return
	}
	s.dialing = true
	s.after(w.between(100*ms, 500*ms), func() {
		s.dialing = false
		s.dial()
	})
}

func (s *server) sendsTo(h *host) bool {
	return slices.ContainsFunc(s.senders, func(st *stream) bool { return st.to.h == h })
}

// follows fetches a source's history, and reports whether its WAL can continue this server's.
func (s *server) follows(history wal.History, records int) bool {
	d := &s.h.data
	if history.Current() < s.target.Current() {
		return false
	}
	if d.learn(history); !history.Has(s.target.Current()) || !history.Contains(d.position()) || records < len(d.log) {
		return false
	}
	if !s.pinned {
		s.target = history
	}
	end, ended := history.End(s.target.Current())
	return !ended || d.position().LSN < end
}

func (s *server) send() {
	for _, st := range s.senders {
		st.pump()
	}
}

func (st *stream) open() bool { return slices.Contains(st.from.senders, st) && st.to.receiver == st }

// pump sends some records, and waits for the standby to flush and confirm them.
func (st *stream) pump() {
	w, source, d := st.from.w, &st.from.h.data, &st.to.h.data
	if st.busy || !st.open() || st.confirmed == source.synced {
		return
	}
	st.busy = true
	end := source.synced
	if end > st.sent+1 && w.chance(0.3) {
		end = st.sent + 1 + w.rng.IntN(end-st.sent)
	}
	log, history := source.log[:end], source.history()
	if last, ended := history.End(st.to.target.Current()); ended && st.to.pinned {
		log = log[:max(st.sent, min(end, int(last/recordSize)))]
	}
	if history.Current() != st.history.Current() {
		log = log[:st.sent] // the new timeline's history comes first
	}
	st.sent, st.history, st.caughtUp = len(log), history, st.caughtUp || len(log) == source.synced
	st.transmit(st.to, func() {
		if st.to.receiver != st {
			return
		}
		if !st.to.follows(history, len(log)) {
			st.close()
			return
		}
		w.checkSameLog(st, log)
		d.log = append(d.log, log[len(d.log):]...)
		st.to.onDisk(3*ms+max(st.to.h.dataDisk.slowUntil-w.now, 0), func() {
			d.synced = max(d.synced, len(log))
			st.to.replayed()
			st.to.send()
			if st.to.receiver == st {
				st.transmit(st.from, func() { st.confirm(len(log)) })
			}
		})
	})
}

func (st *stream) confirm(records int) {
	if slices.Contains(st.from.senders, st) {
		st.busy, st.confirmed = false, records
		st.from.release()
		st.pump()
	}
}

// transmit delivers in order, once the link is back, unless the connection times out first.
func (st *stream) transmit(to *server, deliver func()) {
	w := to.w
	switch cut := w.cutFor(st.from.h, st.to.h, replication); {
	case cut > streamTimeout:
		w.after(streamTimeout, func() {
			st.close()
			st.hangUp()
		})
	case cut > 0:
		w.after(cut, func() {
			if st.open() {
				st.transmit(to, deliver)
			}
		})
	default:
		to.after(w.latency(), deliver)
	}
}

// notice is how long the other end takes to see that this one has closed.
func (st *stream) notice() time.Duration {
	if w := st.from.w; w.linked(st.from.h, st.to.h, replication) {
		return w.between(2*ms, 4*ms)
	}
	return streamTimeout
}

// close closes the standby's end.
func (st *stream) close() {
	if st != nil && st.to.receiver == st {
		st.to.receiver = nil
		st.from.after(st.notice(), st.hangUp)
		st.to.after(st.to.w.takes(20*ms), st.to.dial)
	}
}

// hangUp closes the sender's end.
func (st *stream) hangUp() {
	if i := slices.Index(st.from.senders, st); i >= 0 {
		st.from.senders = slices.Delete(slices.Clone(st.from.senders), i, i+1)
		st.to.after(st.notice(), st.close)
	}
}

func (s *server) disconnect(names []string) {
	if s != nil {
		for _, st := range s.senders {
			if slices.Contains(names, st.to.h.Name) {
				st.hangUp()
			}
		}
	}
}
