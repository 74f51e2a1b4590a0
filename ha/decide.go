// Package ha makes every decision of a member: an Observation goes in, and a
// Plan comes out, with one sentence of reason. It does no I/O and reads no clock.
//
// There is one file for each situation. Decide shows their order.
package ha

import (
	"fmt"
	"time"

	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// Memory is what one decision leaves for the next. The zero Memory is that of
// an agent that has just started; safety rests on none of it.
type Memory struct {
	reason string
	// waits holds when each current wait began; see waited.
	waits map[string]lease.Instant

	// epoch is the last epoch seen in the lock, and epochSeen when.
	epoch     uint64
	epochSeen lease.Instant

	tenure      Tenure
	resignation resignation
	handover    handover
	takeover    takeover
	outage      outage
	runs        runs
	owed        owed
	hooks       hooks
	cascade     cascade
	renewal     renewal
	pace        pace
	// admitted is the run of the server whose closed slots no longer keep clients waiting.
	admitted int
	// ownLag is as of the probe at lagAt.
	ownLag int64
	lagAt  lease.Instant
	// slotsReady is the state index for which this member last had all its slots.
	slotsReady uint64
	// heardUnarchived is the last Unarchived of another member, as the primary.
	heardUnarchived wal.LSN
}

// decision is one run of Decide.
type decision struct {
	Observation
	Memory
	plan Plan
	// own is what this member would report, as far as it is known before deciding.
	own      Report
	oldWaits map[string]lease.Instant
	proposed bool
	// awaited is the hook that holds this decision up, and meansToStop is set if it has asked for before_stop.
	awaited     call
	meansToStop bool
}

// Decide returns what to do now, and the Memory for the next call.
func Decide(o Observation, memory Memory) (Plan, Memory) {
	d := &decision{Observation: o, Memory: memory, oldWaits: memory.waits}
	d.waits = map[string]lease.Instant{}
	if d.epochSeen == 0 || d.epoch != d.State.Lock.Epoch {
		d.epoch, d.epochSeen = d.State.Lock.Epoch, d.Now
	}
	d.countRuns()
	d.reviewTenure()
	d.own = d.describe()
	d.own.Vetoed = d.restAfterVeto()
	d.timeOutage()
	d.notePace()
	d.keepFenceRecord()

	switch {
	case d.Self.Witness:
		d.witness()
	case d.holding():
		d.lead()
	case d.Server.Unguarded != "":
		d.say("cannot run PostgreSQL: %s", d.Server.Unguarded)
		d.exitIfAsked()
	case d.finishResigning():
	case d.stopRogueWriter():
	case d.Stopping && d.State.Paused && !d.Removed:
		d.exitInPause()
	case d.Stopping || d.Removed:
		d.shutDown()
	case d.restartOnRequest():
	case d.State.Paused:
		d.followInPause()
	default:
		d.follow()
		d.elect()
	}
	d.keepSlots()
	d.keepVoters()
	d.keepOwnRecord()
	d.expireTransfer()
	d.runSchedule()
	d.keepHooks()

	if d.holding() {
		tenure := d.tenure
		d.plan.Hold = &tenure
	}
	d.plan.Reason, d.plan.Report = d.reason, d.report()
	d.plan.Eager = d.plan.Eager || d.inTransition()
	return d.plan, d.Memory
}

// inTransition is true, while no primary serves, for a moment after each change.
func (d *decision) inTransition() bool {
	if _, live := d.livePrimary(); live {
		return false
	}
	holder, _ := d.reachable(d.State.Lock.Holder)
	return !d.waited(fmt.Sprint("transition ", d.State.Revision, holder.State, holder.Position, d.own.Hears), time.Second)
}

func (d *decision) witness() {
	d.say("votes, and runs no PostgreSQL")
	d.exitIfAsked()
}

// say gives the reason. A decision that says nothing keeps the last one.
func (d *decision) say(format string, args ...any) { d.reason = fmt.Sprintf(format, args...) }

func (d *decision) do(action Action) { d.plan.Actions = append(d.plan.Actions, action) }

// propose sends at most one command in a decision: the first, which is the most urgent.
func (d *decision) propose(command raftfsm.Command) {
	if !d.proposed && d.quorum() && d.idle(JobPropose, 200*time.Millisecond) {
		d.proposed = true
		d.do(Propose{command})
	}
}

func (d *decision) expect() raftfsm.Expect {
	return raftfsm.Expect{Revision: d.State.Revision, From: d.Self.ID}
}

// waited reports whether every decision for the last limit has asked about
// this same wait. One that does not ask resets it.
func (d *decision) waited(what string, limit time.Duration) bool {
	since, ok := d.oldWaits[what]
	if !ok {
		since = d.Now
	}
	d.waits[what] = since
	return d.passed(since.Add(limit))
}

// passed reports whether it is at or after t. If not, the agent wakes at t.
func (d *decision) passed(t lease.Instant) bool {
	if d.Now < t && (d.plan.WakeAt == 0 || t < d.plan.WakeAt) {
		d.plan.WakeAt = t
	}
	return d.Now >= t
}

// idle reports whether a job may start: none runs, and a failure is at least rest ago.
func (d *decision) idle(kind JobKind, rest time.Duration) bool {
	job := d.Jobs[kind]
	return !job.Running && (job.Err == "" || d.passed(job.Ended.Add(rest)))
}

func (o *Observation) ttl() time.Duration { return o.State.Settings.TTL }

func (o *Observation) quorum() bool { return o.Raft.Leader != "" }

func (o *Observation) member() raftfsm.Member {
	m, _ := o.State.Member(o.Self.ID)
	return m
}
