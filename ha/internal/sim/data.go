package sim

import (
	"slices"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
)

const (
	systemID = "42"
	// recordSize makes 16 records the default maximum_lag_on_failover.
	recordSize = 64 << 10
)

// record is one record of the WAL. Its id is unique in the world, so two logs
// agree exactly as far as their ids do, whatever their positions claim.
type record struct {
	id       int32
	timeline uint32
	commit   bool
}

// shared is the number of records that two logs have in common.
func shared(a, b []record) int {
	n := min(len(a), len(b))
	for n > 0 && a[n-1] != b[n-1] {
		n--
	}
	return n
}

func lsnOf(records int) wal.LSN { return wal.LSN(records) * recordSize }

// dataDir is a data directory. It is empty while it has no log.
type dataDir struct {
	log []record
	// synced records outlast a power loss.
	synced int
	// histories are its history files, by ascending timeline.
	histories  []wal.History
	checkpoint wal.Position
	// needs is how many records a copy must have to be consistent, until it has run with them.
	needs int
	// torn is set while a clone or a rewind has changed part of it.
	torn bool

	clean, inRecovery bool
	standbySignal     bool
	// promoteTo is the timeline that a promotion has been asked for.
	promoteTo uint32
	conf      conf
	slots     []facts.Slot
}

// conf is what decisions set in the configuration.
type conf struct{ upstream, slot, syncNames string }

func confOf(setup *ha.Setup) conf {
	c := conf{upstream: setup.Upstream.Host, slot: setup.Slot}
	if setup.SyncNames != nil {
		c.syncNames = *setup.SyncNames
	}
	return c
}

func (d *dataDir) position() wal.Position {
	return wal.Position{Timeline: d.log[len(d.log)-1].timeline, LSN: lsnOf(len(d.log))}
}

func (d *dataDir) history() wal.History {
	timeline := d.position().Timeline
	return d.histories[slices.IndexFunc(d.histories, func(h wal.History) bool { return h.Current() == timeline })]
}

func (d *dataDir) newestHistory() wal.History { return d.histories[len(d.histories)-1] }

// learn stores the history file of a timeline, and those of its ancestors.
func (d *dataDir) learn(history wal.History) {
	for i := range history {
		at, known := slices.BinarySearchFunc(d.histories, history[i].Timeline, func(h wal.History, t uint32) int { return int(h.Current()) - int(t) })
		if !known {
			d.histories = slices.Insert(slices.Clone(d.histories), at, history[:i+1])
		}
	}
}

func (d *dataDir) forgetTimelinesAfter(timeline uint32) {
	d.histories = slices.DeleteFunc(slices.Clone(d.histories), func(h wal.History) bool { return h.Current() > timeline })
}

func (d *dataDir) makeStandby() { d.standbySignal, d.promoteTo = true, 0 }

func (d *dataDir) dropUnsynced() { d.log = slices.Clip(d.log[:d.synced]) }

// write adds a record of this host's own, and flushes it.
func (h *host) write(timeline uint32, commit bool) {
	h.w.records++
	h.data.log = append(h.data.log, record{h.w.records, timeline, commit})
	h.data.synced = len(h.data.log)
}

func (h *host) writeCheckpoint() {
	h.data.checkpoint = h.data.position()
	h.write(h.data.checkpoint.Timeline, false)
}

func (d *dataDir) hasSlot(name string) bool {
	return slices.ContainsFunc(d.slots, func(s facts.Slot) bool { return s.Name == name })
}

// changeSlots models only that a standby cannot connect without its slot. No WAL is ever removed.
func (d *dataDir) changeSlots(change ha.Slots) error {
	d.slots = slices.DeleteFunc(slices.Clone(d.slots), func(s facts.Slot) bool { return slices.Contains(change.Drop, s.Name) })
	for _, name := range change.Create {
		if !d.hasSlot(name) {
			d.slots = append(d.slots, facts.Slot{Name: name, Restart: ^wal.LSN(0)})
		}
	}
	return nil
}

// probe is what package postgres would find.
func (h *host) probe() (p probe) {
	d, s := &h.data, h.server
	switch {
	case d.torn:
		p.problem = "the control file is damaged"
		return p
	case len(d.log) == 0:
		p.data.Empty = true
		return p
	}
	p.data = facts.Data{
		SystemID: systemID, Position: d.position(), History: d.history(), Checkpoint: d.checkpoint,
		Standby: d.standbySignal && (s == nil || d.promoteTo == 0), RanAsPrimary: s == nil && !d.inRecovery,
		Clean: d.clean, Consistent: d.needs == 0, Free: 1 << 40, Total: 1 << 41, StateFull: h.full(h.stateDisk),
	}
	for _, history := range slices.Backward(d.histories) {
		if history.Current() > p.data.Position.Timeline {
			p.data.Announced = append(p.data.Announced, history.Current())
		}
	}
	if h.full(h.dataDisk) {
		p.data.Free = 0
	}
	switch {
	case s == nil:
	case s.stoppedUntil > h.w.now:
		p.problem = "PostgreSQL does not answer"
	case s.answers():
		p.answers, p.live = true, s.live()
	}
	return p
}
