package sim

import (
	"slices"
	"time"

	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
)

// server is one run of PostgreSQL.
type server struct {
	process
	w *world
	h *host

	// ready is set once it takes connections, and stopping once it takes no more.
	ready, stopping, killed bool
	promoting, primary      bool
	// epoch is the one under which it was started or promoted.
	epoch uint64
	conf  conf
	// target is the history that its recovery follows; pinned keeps it from a newer one.
	target wal.History
	pinned bool

	receiver *stream
	senders  []*stream
	dialing  bool
	commits
}

func (s *server) after(delay time.Duration, run func()) { s.w.schedule(&s.process, delay, run) }

// onDisk runs a step that writes, unless the disk is full.
func (s *server) onDisk(usual time.Duration, run func()) {
	s.after(s.h.hang(s.h.dataDisk)+s.w.takes(usual), func() {
		if s.h.full(s.h.dataDisk) {
			s.exit("exited with status 1")
		} else {
			run()
		}
	})
}

func (s *server) answers() bool { return s.ready && !s.stopping && !s.dead }

func (s *server) writable() bool { return s != nil && s.primary && !s.stopping && !s.dead }

func (h *host) startServer(pinned bool) {
	d := &h.data
	s := &server{w: h.w, h: h, conf: d.conf, pinned: pinned, epoch: h.guard.epoch}
	h.server = s
	if d.torn || len(d.log) == 0 {
		h.w.fail("%s starts on data that is missing or half copied", h.Name)
		return
	}
	if s.target = d.newestHistory(); pinned || !d.standbySignal {
		s.target = d.history()
	}
	s.onDisk(100*ms, func() {
		if s.stopping {
			return
		}
		wasClean := d.clean
		d.clean, d.inRecovery, d.synced = false, d.standbySignal, len(d.log)
		if d.standbySignal {
			s.dial()
			s.replayed()
			return
		}
		if !wasClean {
			h.writeCheckpoint()
		}
		s.takeWrites()
	})
}

// replayed opens a standby once it is consistent.
func (s *server) replayed() {
	if d := &s.h.data; !s.ready && d.synced >= d.needs {
		s.ready, d.needs = true, 0
		s.promoteIfAsked()
	}
}

func (s *server) reload() {
	old := s.conf
	s.conf = s.h.data.conf
	if s.conf.upstream != old.upstream || s.conf.slot != old.slot {
		s.receiver.close()
		s.dial()
	}
	if s.primary {
		s.readSyncNames()
	}
}

func (h *host) askToPromote(timeline uint32, epoch uint64) {
	if h.data.standbySignal && !h.full(h.dataDisk) {
		h.data.promoteTo = timeline
		if s := h.server; s != nil {
			s.epoch = epoch
			s.after(h.w.takes(2*ms), s.promoteIfAsked)
		}
	}
}

func (s *server) promoteIfAsked() {
	h, d := s.h, &s.h.data
	if d.promoteTo == 0 || !s.answers() || s.promoting {
		return
	}
	s.promoting = true
	s.receiver.close()
	s.onDisk(30*ms+max(h.dataDisk.slowUntil-s.w.now, 0), func() {
		timeline := max(d.promoteTo, d.newestHistory().Current()+1)
		if s.target.Current() != d.position().Timeline {
			s.w.fail("%s is promoted while it aims for timeline %d, which it has not reached", h.Name, s.target.Current())
		}
		s.target = append(slices.Clone(s.target), wal.Position{Timeline: timeline, LSN: d.position().LSN})
		d.learn(s.target)
		d.standbySignal, d.promoteTo, d.synced = false, 0, len(d.log)
		s.w.step(h)
		s.onDisk(5*ms, func() {
			h.write(timeline, false)
			d.inRecovery = false
			s.w.promoted(h, timeline)
			s.takeWrites()
		})
	})
}

func (s *server) takeWrites() {
	s.ready, s.primary = true, true
	s.rule, s.waits = parseRule(s.conf.syncNames), s.conf.syncNames != ""
	if !s.stopping {
		s.w.checkNewWriter(s)
		s.load()
	}
	s.send()
	s.w.step(s.h)
}

func (s *server) checkpoint() error {
	if s.h.full(s.h.dataDisk) {
		return errDiskFull
	}
	if s.primary {
		s.h.writeCheckpoint()
		s.checkpointerReads()
		s.send()
	}
	return nil
}

// shutDown is a fast shutdown. A primary ends with a checkpoint, and waits for every standby to confirm it.
func (s *server) shutDown() {
	if s.stopping {
		return
	}
	s.stopping, s.waiting = true, nil
	s.receiver.close()
	s.onDisk(50*ms, func() {
		if s.primary {
			s.h.writeCheckpoint()
			s.h.data.clean = true
			s.send()
			s.w.step(s.h)
		}
		s.exitOnceConfirmed()
	})
}

func (s *server) exitOnceConfirmed() {
	behind := func(st *stream) bool { return st.confirmed < len(s.h.data.log) }
	if s.primary && slices.ContainsFunc(s.senders, behind) {
		s.after(eagerInterval, s.exitOnceConfirmed)
	} else {
		s.exit("")
	}
}

// kill is an immediate shutdown, which works on a stopped server too.
func (s *server) kill() {
	if s == nil || s.killed {
		return
	}
	s.killed = true
	s.w.after(s.h.fenceTime(), func() {
		s.commit()
		s.exit("")
	})
}

func (s *server) exit(crash string) {
	if s.dead {
		return
	}
	h := s.h
	s.dead, h.server = true, nil
	s.w.log(h.Name, "server is down, with %d records", len(h.data.log))
	s.receiver.close()
	for _, st := range slices.Clone(s.senders) {
		st.hangUp()
	}
	if h.guard != nil {
		h.guard.serverExited(crash)
	}
	h.agent.probeIn(0)
	h.agent.wake()
}

func (s *server) live() facts.Live {
	live := facts.Live{Primary: s.primary, SyncNames: s.conf.syncNames, Slots: s.h.data.slots, SlotCap: -1}
	live.Receiving = s.conf.upstream != "" || s.receiver != nil
	if !s.primary {
		live.Replayed = lsnOf(s.h.data.synced)
	}
	if st := s.receiver; st != nil {
		live.Upstream = facts.Address{Host: st.from.h.Host, Port: st.from.h.Port}
	}
	for _, st := range s.senders {
		live.Standbys = append(live.Standbys, facts.Standby{Name: st.to.h.Name, Streaming: st.caughtUp, Flushed: lsnOf(st.confirmed)})
	}
	return live
}
