package ha

import (
	"time"

	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/raftfsm"
)

const (
	// checkpointTimeout bounds the checkpoint that makes the shutdown short.
	checkpointTimeout = 30 * time.Second
	// lastWALTimeout is how long a candidate gets to show the shutdown checkpoint.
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
	failedAt  lease.Instant
}

// handOver moves the primary role away from a member that is stopping or
// leaving, and reports whether it is busy with that.
func (d *decision) handOver() bool {
	h := &d.handover
	if h.since == 0 && !d.beginHandover() {
		return false
	}
	d.plan.Eager = true
	candidate, reachable := d.reachable(h.candidate)
	name := d.State.Name(h.candidate)
	hasAll := reachable && d.Server.Seen && d.Data.Position.Known() && candidate.Position.Reaches(d.Data.Position)
	switch {
	case !h.stopping && !d.checkpointed(h.since):
		d.say("makes a checkpoint, to hand over to %s: %s", name, h.cause)
	case d.Server.Up:
		h.stopping = true
		d.say("stops PostgreSQL: %s", h.cause)
		// Once the shutdown checkpoint is across, nothing is worth waiting for:
		// not the archiver, and not another standby.
		d.stop(d.Data.Clean && hasAll && d.waited("linger", 100*time.Millisecond))
	case !d.Server.Seen:
	case hasAll && !candidate.Stopping && d.quorum():
		handover := raftfsm.Handover{Candidate: h.candidate, Position: d.Data.Position, Planned: true, Cause: h.cause}
		d.resign(h.cause)
		d.resignation.release.Handover = handover
	case reachable && !candidate.Stopping && !d.waited("last WAL", lastWALTimeout):
		d.say("waits for %s to have the shutdown checkpoint", name)
	case d.Stopping:
		d.resign(h.cause)
	default:
		*h = handover{failedAt: d.Now}
		return false
	}
	return true
}

func (d *decision) beginHandover() bool {
	h := handover{since: d.Now}
	switch {
	case d.Stopping:
		h.cause = "its agent is stopping"
	case d.member().Leaving && (d.handover.failedAt == 0 || d.passed(d.handover.failedAt.Add(handoverRest))):
		h.cause = "it is leaving"
	default:
		return false
	}
	if next, ok := d.streamingSuccessor(); ok && d.own.Serving {
		h.candidate = next.ID
	} else if d.Stopping {
		h.stopping = true
	} else {
		d.warn("%s cannot leave before a standby can take over", d.Self.Name)
		return false
	}
	d.handover = h
	return true
}

// streamingSuccessor is the best member to hand over to. A handover loses
// nothing, so the positions of the moment matter less than the priorities.
func (d *decision) streamingSuccessor() (best contact, found bool) {
	for _, c := range d.field(d.State.Primary.ID).eligible {
		if c.State == StateStreaming && (!found || c.Tags.FailoverPriority > best.Tags.FailoverPriority) {
			best, found = c, true
		}
	}
	return best, found && d.quorum()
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
