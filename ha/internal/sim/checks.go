package sim

import (
	"fmt"
	"slices"

	"github.com/pgha/pgha/raftfsm"
)

// ledger is what the checks know. They go by what the models truly hold, and
// never by what pgha believes.
type ledger struct {
	records int32
	// owed is the log up to the last acknowledged commit that every later primary must have.
	owed []record
	// acked lists every acknowledged commit, owed or not.
	acked []record
	// kept holds what pgha has set aside.
	kept map[record]bool
	// switching is set from a switchover's release until the next primary is chosen.
	switching bool
	// waived is, for each host, the last epoch in which an operator forced a step past it while it was unfenced.
	waived [maxHosts]uint64
	// Commits of epochs before forgiven are not owed: their failover was asynchronous or forced.
	forgiven uint64
	// newest is the server of the highest epoch that has taken writes.
	newest *server
	// clockStopped is set once a host has been frozen with its clock. That voids
	// the first guarantee, and must leave the others standing.
	clockStopped bool
	timelines    []uint32
	released     map[uint64]bool
}

func (w *world) fail(format string, args ...any) {
	if w.failure == nil {
		w.failure = fmt.Errorf("after %.3f s: %s", w.now.Seconds(), fmt.Sprintf(format, args...))
		w.log("FAILURE", format, args...)
	}
}

func (w *world) isWaived(h *host, epoch uint64) bool { return epoch != 0 && epoch <= w.waived[h.index] }

// checkNewWriter holds a server that begins to take writes to the first two guarantees.
func (w *world) checkNewWriter(s *server) {
	h := s.h
	w.log(h.Name, "takes writes at %s, waiting for %q", h.data.position(), s.conf.syncNames)
	if w.isWaived(h, s.epoch) {
		return
	}
	if w.newest != nil && s.epoch < w.newest.epoch && w.clockStopped {
		return // it must not get a commit acknowledged
	}
	w.newest = s
	for _, other := range w.hosts {
		if other != h && other.server.writable() && !w.isWaived(other, other.server.epoch) && !w.clockStopped {
			w.fail("two writers: %s and %s", other.Name, h.Name)
		}
	}
	if has := shared(h.data.log, w.owed); has < len(w.owed) {
		w.fail("lost commits: %s takes writes with %d of the %d records up to the last acknowledged one", h.Name, has, len(w.owed))
	}
}

func (w *world) acknowledged(s *server, records int) {
	log := s.h.data.log[:records:records]
	w.Commits++
	w.acked = append(w.acked, log[records-1])
	switch {
	case w.isWaived(s.h, s.epoch) || s.epoch < w.forgiven:
	case s != w.newest:
		if shared(log, w.newest.h.data.log) < records {
			w.fail("lost commits: %s acknowledges one that its successor %s does not have", s.h.Name, w.newest.h.Name)
		}
	default:
		w.owed = log
		w.checkRecords()
	}
}

// checkRecords is stricter than no lost commit: what elections go by is true at every moment.
func (w *world) checkRecords() {
	if end := w.state.Lock.Handover.Position; end.Known() && end.LSN < lsnOf(len(w.owed)) {
		w.fail("false handover: there are acknowledged commits past %s", end)
	}
	sync, count := w.state.Sync, 0
	for _, id := range sync.Standbys {
		// A copy that is being rebuilt or is gone says so, and is not counted on.
		if h := w.hostOf(id); h == nil || len(h.data.log) == 0 || h.data.synced >= len(w.owed) && shared(h.data.log, w.owed) == len(w.owed) {
			count++
		}
	}
	if count < sync.Count {
		w.fail("false sync record: %d of %v should have every acknowledged commit, and %d do", sync.Count, sync.Standbys, count)
	}
}

// committed follows the commands by which an operator accepts a risk.
func (w *world) committed(before *raftfsm.State, command raftfsm.Command) {
	switch c := command.(type) {
	case raftfsm.Release:
		w.released[before.Lock.Epoch] = true
		if c.Handover.Planned && !before.Forced(c.Handover.Candidate) {
			w.switching = true
			w.Switchovers++
		}
	case raftfsm.TakeLock:
		w.switching = w.switching && c.From != before.Primary.ID
		w.waive(before, c.From, before.Lock.Epoch)
	case raftfsm.Promote:
		w.checkPrePromote(before, c)
		w.waive(before, c.From, before.Lock.Epoch-1)
		if before.Forced(c.From) || !before.Synchronous() && !w.switching && c.From != before.Primary.ID {
			w.forgive(w.hostOf(c.From))
		}
		w.switching = false
	case raftfsm.Serve:
		// Only a forced step leaves a second primary, which in pause may claim the lock.
		if h := w.hostOf(c.From); c.Adopt != nil && h.server != nil && w.isWaived(h, h.server.epoch) {
			w.forgive(h)
			for i := range w.waived {
				w.waived[i] = before.Lock.Epoch - 1
			}
			h.server.epoch, w.newest = before.Lock.Epoch, h.server
		}
	}
	w.checkRecords()
	for _, h := range w.hosts {
		if w.checkLease(h); h.server != nil {
			h.server.commit()
		}
	}
	w.step(w.hostOf(w.state.Lock.Holder))
}

func (w *world) waive(state *raftfsm.State, candidate string, epoch uint64) {
	for _, id := range state.Unfenced {
		if h := w.hostOf(id); h != nil && id != candidate && state.Forced(candidate) {
			w.waived[h.index] = epoch
		}
	}
}

// forgive lets an asynchronous or a forced failover lose what its candidate lacks.
func (w *world) forgive(h *host) {
	has := shared(h.data.log[:h.data.synced], w.owed)
	if has < len(w.owed) {
		w.LostByAsyncOrForce++
	}
	w.owed, w.forgiven = w.owed[:has], w.state.Lock.Epoch
}

// promoted checks that a timeline's number means one thing, as pg_rewind assumes.
func (w *world) promoted(h *host, timeline uint32) {
	if slices.Contains(w.timelines, timeline) {
		w.fail("timeline %d is started a second time, by %s", timeline, h.Name)
	}
	w.timelines = append(w.timelines, timeline)
	w.Promotions++
}

func (w *world) checkSameLog(st *stream, sent []record) {
	if own := st.to.h.data.log; shared(own, sent) < len(own) {
		w.fail("corrupt copy: %s appends the WAL of %s to a different log", st.to.h.Name, st.from.h.Name)
	}
}

func (w *world) setAside(log []record) {
	for _, r := range log {
		w.kept[r] = true
	}
}

// checkErased is the third guarantee.
func (w *world) checkErased(h *host, log []record) {
	if slices.ContainsFunc(log, func(r record) bool { return r.commit && !w.kept[r] }) {
		w.fail("destroyed data: %s erases commits that were not set aside", h.Name)
	}
}

// checkNothingGone ends a run: every acknowledged commit is in some copy, or was set aside.
func (w *world) checkNothingGone() {
	for _, h := range w.hosts {
		w.setAside(h.data.log)
	}
	if slices.ContainsFunc(w.acked, func(r record) bool { return !w.kept[r] }) {
		w.fail("destroyed data: an acknowledged commit is nowhere")
	}
}
