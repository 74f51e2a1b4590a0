package ha

import (
	"fmt"
	"time"

	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/raftfsm"
)

const (
	// checkpointTimeout bounds the checkpoint that makes the shutdown short.
	checkpointTimeout = 30 * time.Second
	// lastWALTimeout is how long a candidate gets to receive more of the last WAL.
	lastWALTimeout = 3 * time.Second
	// handoverRest is the time between two attempts that nobody asked for.
	handoverRest = 10 * time.Second
)

// handover is a switchover in progress. An agent that restarts forgets it, and
// serves again: until the release nothing has happened but a shutdown.
type handover struct {
	candidate string
	cause     string
	since     lease.Instant
	stopping  bool
	// transfer is the order that it carries out, if any.
	transfer uint64

	// failure says why the last one, for transfer, came to nothing at failedAt.
	failure  string
	failedAt lease.Instant
}

// handOver moves the primary role away, on an order or from a member that is
// stopping or leaving. It reports whether it is busy with that.
func (d *decision) handOver() bool {
	h := &d.handover
	if h.since == 0 && !d.beginHandover() {
		return false
	}
	d.plan.Eager = true
	candidate, reachable := d.reachable(h.candidate)
	name := d.State.Name(h.candidate)
	hasAll := reachable && d.Server.Seen && d.Data.Position.Known() && candidate.Position.Reaches(d.Data.Position)
	stuck := func() bool {
		return !reachable || candidate.Stopping || d.waited(fmt.Sprint("last WAL ", candidate.Position), lastWALTimeout)
	}
	fail := func(why string) bool {
		*h = handover{transfer: h.transfer, failedAt: d.Now, failure: name + " " + why}
		return false
	}
	regardless := d.Stopping || d.State.Forced(h.candidate)
	calledOff := h.transfer != 0 && h.transfer != d.State.Transfer.ID && !d.Stopping
	record, _ := d.State.Member(h.candidate)
	switch {
	case !h.stopping && calledOff:
		return fail("is no longer wanted")
	case !h.stopping && !d.checkpointed(h.since):
		d.say("makes a checkpoint, to hand over to %s: %s", name, h.cause)
	case !h.stopping && d.awaitLogins(h.since):
		d.say("lets the logins through proxies finish, to hand over to %s: %s", name, h.cause)
	case !h.stopping && !regardless && d.handoverBar(record) != "":
		return fail(d.handoverBar(record))
	case !h.stopping && d.awaitBeforeStop():
	case d.Server.Up:
		h.stopping = true
		d.oweStart()
		d.say("stops PostgreSQL: %s", h.cause)
		d.stopPrimary(h.candidate, hasAll || d.Data.Clean && stuck())
	case !d.Server.Seen:
	case calledOff:
		return fail("is no longer wanted")
	case hasAll && !candidate.Stopping && d.quorum():
		handover := raftfsm.Handover{Candidate: h.candidate, Position: d.Data.Position, Planned: true, Cause: h.cause}
		d.resign(h.cause)
		d.resignation.release.Handover = handover
	case !stuck():
		d.say("waits for %s to have the shutdown checkpoint", name)
	case regardless:
		// It cannot serve again, but what began as a switchover must still lose nothing.
		lossless := h.candidate != "" && !d.State.Forced(h.candidate) && !d.State.Synchronous()
		if d.resign(h.cause); lossless {
			d.resignation.release.Handover.Position = d.Data.Position
		}
	default:
		return fail("did not get the last of the WAL")
	}
	return true
}

// stopPrimary is a fast shutdown that, once the shutdown checkpoint is written
// and nobody needs more, waits for nothing: not the archiver, not a dead standby.
func (d *decision) stopPrimary(candidate string, done bool) {
	if d.awaitBeforeStop() {
		return
	}
	// The shutdown checkpoint waits for every WAL sender, and one whose socket
	// is full does not notice. Its standby gets the rest from the next primary.
	const socketBuffer = 64 << 10
	var clogged []string
	for _, row := range d.Server.Standbys {
		if d.own.Serving && row.Name != d.State.Name(candidate) && row.Flushed.Behind(d.Data.Position.LSN) > socketBuffer {
			clogged = append(clogged, row.Name)
		}
	}
	// It also waits until each logical client has confirmed everything, which some never do.
	if slots := d.slotsToCutOff(candidate); d.own.Serving && len(clogged)+len(slots) > 0 {
		d.do(Disconnect{clogged, slots})
	}
	d.stop(d.Data.Clean && done && d.waited("linger", 100*time.Millisecond))
}

func (d *decision) beginHandover() bool {
	h, last, t := handover{since: d.Now}, d.handover, d.State.Transfer
	ordered := t.ID != 0 && t.From == d.Self.ID && t.Candidate != d.Self.ID && d.State.Primary.ID == d.Self.ID &&
		(t.Underway() || !d.Wall.Before(t.At) && !d.State.Paused)
	switch {
	case ordered && last.transfer == t.ID && !d.Stopping:
		d.propose(raftfsm.EndTransfer{ID: t.ID, Cause: last.failure})
		return false
	case ordered && t.Force:
		d.handover = handover{since: d.Now, cause: "an operator forced a failover", candidate: t.Candidate, transfer: t.ID}
		return true
	case ordered && !d.Stopping:
		h.cause, h.candidate, h.transfer = raftfsm.CauseSwitchover, t.Candidate, t.ID
	case d.State.Paused:
		return false
	case d.Stopping:
		h.cause = "its agent is stopping"
	case d.member().Leaving && (last.failedAt == 0 || d.passed(last.failedAt.Add(handoverRest))):
		h.cause = "it is leaving"
	default:
		return false
	}
	next, err := d.handoverTarget(h.candidate)
	switch {
	case err == nil && d.own.Serving && d.State.Lock.Served:
		h.candidate = next.ID
	case d.Stopping:
		h.stopping = true
	case err == nil:
		return false
	case h.transfer != 0:
		// The candidate may be reconnecting, as after this agent's restart.
		if d.own.Serving && d.waited("candidate", d.ttl()) {
			d.handover = handover{transfer: t.ID, failedAt: d.Now, failure: err.Error()}
		}
		return false
	default:
		d.warn("%s cannot leave before a standby can take over: %s", d.Self.Name, err)
		return false
	}
	d.handover = h
	return true
}

// checkpointed makes a checkpoint that begins after since, and reports whether
// that is done or no longer worth waiting for.
func (d *decision) checkpointed(since lease.Instant) bool {
	job := d.Jobs[JobCheckpoint]
	if !d.own.Serving || d.passed(since.Add(checkpointTimeout)) || !job.Running && job.Began >= since {
		return true
	}
	if !job.Running {
		d.do(Checkpoint{})
	}
	return false
}
