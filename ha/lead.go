package ha

import (
	"fmt"
	"slices"
	"time"

	"github.com/pgha/pgha/raftfsm"
)

const (
	// progressInterval is how often a primary that writes records its position.
	progressInterval = 10 * time.Second
	// settleTime is how long the standbys get to report what they received
	// just before the primary's server went down.
	settleTime = 150 * time.Millisecond
)

// lead is the holder's decision: get a lease, get the server writable, keep it so.
func (d *decision) lead() {
	problem, _ := d.dataProblem()
	paused := d.State.Paused
	switch {
	case paused && d.Stopping && d.handover.since == 0:
		d.exitInPause()
	case !d.leased() && d.Stopping:
		d.resign("its agent is stopping")
	case !d.leased():
		d.say("has the lock, and waits for a majority to ack epoch %d", d.tenure.Epoch)
		if d.waited("lease", 3*d.ttl()) {
			d.giveUp("a majority did not ack its epoch")
		}
	case d.heedVeto():
	case d.unwell() != "" && !paused:
		d.giveUp(d.unwell())
	case d.handOver():
	case d.restartOnRequest():
	case paused && d.leadInPause():
	case !d.Server.Seen || d.Data.SystemID == "" && !d.Data.Empty:
		d.failIfSlow()
	case d.own.Serving && d.adopting():
		d.adopt()
	case problem != "":
		d.giveUp(problem)
	case d.own.Serving:
		d.serve()
	case d.failIfSlow():
	case !d.Server.Up:
		d.startToLead()
	case d.Server.Stopping:
		d.stop(false)
	case d.writable():
		d.awaitWrites()
	default:
		d.promote()
	}
}

// failIfSlow gives up on a server that does not get to serve in time, provided
// that somebody else could.
func (d *decision) failIfSlow() bool {
	if d.own.Serving || !d.Server.Seen && !d.Server.Up && d.runs.failures == 0 {
		return false
	}
	limit := ProbeTimeout(d.State.Settings)
	switch {
	case d.State.Paused || d.running(d.hooks.prePromote.call): // which has a timeout of its own
		return false
	case d.takeover.crashed:
		limit = d.State.Settings.PrimaryStartTimeout
	case !d.State.Lock.Served:
		// A promotion replays all that the standby has, as any other would have to.
		limit = max(limit, 30*time.Second)
	}
	// Giving up throws the replay away. So not while it advances, and not for
	// somebody who has given up before: the two would take turns for ever.
	next, ok := d.successor()
	if !d.waited(fmt.Sprint("writes ", d.Server.Replayed), limit) || !ok || slices.Contains(d.State.Lock.PassedOver, next.ID) {
		return false
	}
	d.giveUp(fmt.Sprintf("PostgreSQL did not take writes within %s", limit))
	return true
}

// startToLead deals with the holder's server being down.
func (d *decision) startToLead() {
	if d.State.Lock.Served && d.Server.Crash != "" && !d.owed.start && d.runs.failures == 0 {
		if d.failOverAfterCrash() {
			return
		}
		d.takeover.crashed = true
	}
	d.plan.Setup = d.setupFor(raftfsm.Node{})
	switch _, behind := d.aheadOfSelf(); {
	case behind || !d.mayResume():
		d.say("holds the lease, and starts PostgreSQL to promote it")
		d.start(false)
	case d.State.Lock.Served:
		d.say("holds the lease, and restarts PostgreSQL in place")
		d.start(true)
	case d.awaitPrePromote():
	default:
		d.say("holds the lease, and starts PostgreSQL")
		d.start(true)
	}
}

// failOverAfterCrash hands over if that loses nothing, or if the server keeps
// crashing. It reports whether the server should stay down.
func (d *decision) failOverAfterCrash() bool {
	next, ok := d.successor()
	cause := "PostgreSQL " + d.Server.Crash
	switch {
	case ok && d.State.Synchronous():
		d.resign(cause) // whoever is eligible has every acknowledged commit
		d.resignation.release.Handover.Candidate = next.ID
	case ok && next.Position.Reaches(d.Data.Position):
		d.resign(cause)
		d.resignation.release.Handover.Candidate, d.resignation.release.Handover.Position = next.ID, d.Data.Position
	case len(d.others()) > 0 && !d.waited("settle", settleTime):
	case ok && d.crashesOften():
		d.giveUp(fmt.Sprintf("%s; that is %d crashes within %s", cause, maxCrashes, crashWindow))
	default:
		return false
	}
	return true
}

// mayResume is true if the stopped server is the recorded primary as it was
// left. It then starts writable on its own timeline, which needs no Raft and
// keeps its unlogged tables. Any other server starts a new timeline.
func (d *decision) mayResume() bool {
	p := d.State.Primary
	return p.ID == d.Self.ID && d.Data.RanAsPrimary && !d.Data.Standby &&
		d.Data.Position.Timeline == max(p.History.Current(), p.Reserved) &&
		d.Data.Position.LSN.Behind(p.Position.LSN) <= d.State.Settings.MaximumLagOnFailover
}

// awaitWrites waits for a server that is past the point of staying a standby.
func (d *decision) awaitWrites() {
	d.plan.Eager = true
	if p := d.State.Primary; p.ID == d.Self.ID && p.Reserved != 0 {
		d.do(Promote{p.Reserved})
	}
}

// serve is the steady state.
func (d *decision) serve() {
	d.say("holds the lease")
	d.plan.Setup = d.setupFor(raftfsm.Node{})
	p, position := d.State.Primary, d.Data.Position
	switch {
	case p.ID != d.Self.ID:
		d.giveUp("its server was promoted by hand")
		return
	case position.Timeline < p.Reserved:
		return // the data directory has not been read since the promotion
	case d.skipWAL() || d.occupySlots():
		return
	case !d.State.Lock.Served || p.Reserved != 0 || p.History.Current() != position.Timeline || d.State.Transfer.Candidate == d.Self.ID:
		kind, message := d.tellTakeover()
		d.propose(raftfsm.Serve{
			Expect: d.expect(), History: d.Data.History, Position: position, Kind: kind, Message: message, Takeover: d.countTakeover(kind),
		})
		return
	}
	d.takeover = takeover{leased: true}
	d.keepSync()
	d.keepElectorate()
	d.reinInSlotClients()

	// pg_rewind reads the source's timeline from its last checkpoint.
	if d.Data.Checkpoint.Timeline < position.Timeline && d.idle(JobCheckpoint, time.Second) &&
		d.passed(d.Jobs[JobCheckpoint].Ended.Add(time.Second)) {
		d.do(Checkpoint{})
	}

	shared := false
	for _, other := range d.others() {
		shared = shared || other.Position.Timeline == position.Timeline
	}
	moved := position.LSN > p.Position.LSN && d.waited(fmt.Sprint("progress ", p.Position), progressInterval)
	if moved || shared && p.Shared != position.Timeline {
		d.propose(raftfsm.Progress{Epoch: d.tenure.Epoch, Position: position, Shared: shared})
	}
}
