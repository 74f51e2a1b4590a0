package sim

import (
	"reflect"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/lease"
)

func (a *agent) tellAll(receive func(*agent)) {
	for i := range a.h.view.Members {
		if id := a.h.view.Members[i].ID; id != a.id {
			a.w.packet(a.h, a.w.hostOf(id), receive)
		}
	}
}

func (a *agent) tellPeers() {
	sentAt := a.w.now
	if !isNews(&a.sent, &a.plan.Report, a.plan.Eager) && sentAt-a.sentAt < a.restingInterval()*3/4 {
		return
	}
	report := a.plan.Report
	a.sent, a.sentAt = report, sentAt
	a.tellAll(func(to *agent) { to.receiveReport(a, &report, sentAt) })
}

func (a *agent) receiveReport(from *agent, report *ha.Report, sentAt time.Duration) {
	// Gossip drops what is older than the last message that this process has had.
	if sentAt < a.peerSent[from.h.index] || a.h.view.Removed(from.id) {
		return
	}
	old, now := a.peers[from.id], a.h.now()
	a.peers[from.id], a.peerSent[from.h.index] = ha.Peer{Report: *report, At: now, Alive: true}, sentAt
	if isNews(&old.Report, report, a.plan.Eager) || now.Sub(old.At) > a.h.view.Settings.TTL/2 {
		a.wake()
	}
	if report.Index > a.newest.Index {
		a.fetch(from.h)
	}
}

// isNews only decides how soon a report is acted on.
func isNews(old, r *ha.Report, eager bool) bool {
	return old.Epoch != r.Epoch || old.Hears != r.Hears || old.Serving != r.Serving || old.State != r.State || old.Index != r.Index ||
		old.Stopping != r.Stopping || old.Retiring != r.Retiring || old.Detached != r.Detached || old.Unfit != r.Unfit ||
		eager && old.Position != r.Position
}

func (a *agent) hold(o *ha.Observation) {
	due := a.keeper.Hold(a.plan.Hold, o)
	if due.Began {
		a.armingOn = a.guard
	}
	if due.Beat {
		a.beating++
		a.beat(a.beating)
	}
	if due.Arm {
		a.arm()
	}
}

// beat goes on until another series of beats has begun.
func (a *agent) beat(series uint64) {
	if series != a.beating {
		return
	}
	beat, next := a.keeper.Beat(a.h.now())
	if next != 0 {
		a.after(a.h.lasts(max(next, eagerInterval)), func() { a.beat(series) })
	}
	if beat != nil {
		a.tellAll(func(to *agent) { to.receiveBeat(a, beat) })
		a.receiveBeat(a, beat)
	}
}

func (a *agent) receiveBeat(from *agent, beat *lease.Beat) {
	h := a.h
	ack, record := a.keeper.ReceiveBeat(*beat, h.view.Lock.Epoch, h.now())
	if record != nil {
		a.after(h.sync(h.stateDisk), func() {
			stored := !h.full(h.stateDisk)
			if a.keeper.Stored(*record, stored); stored {
				h.promise = *record
				a.receiveBeat(from, beat)
			}
		})
	}
	if ack == nil {
		return
	}
	if a.w.promised(h, ack); from == a {
		a.receiveAck(a.id, ack)
	} else {
		a.w.packet(h, from.h, func(to *agent) { to.receiveAck(a.id, ack) })
	}
}

func (a *agent) receiveAck(from string, ack *lease.Ack) {
	if a.keeper.ReceiveAck(from, *ack) {
		a.arm()
	}
}

func (a *agent) arm() {
	g := a.armingOn
	deadline, tenure, leased := a.keeper.Deadline(a.h.now())
	if !leased || g.dead {
		return
	}
	if tenure.Unfenced {
		deadline = never
	}
	changed := g.epoch == 0 || !reflect.DeepEqual(g.tenure, tenure)
	if g.arm(a.id, tenure, deadline) && changed {
		a.wake()
	}
}
