package ha

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// catchUpTimeout is how long the holder waits without receiving any of the WAL
// that another standby has.
const catchUpTimeout = 5 * time.Second

// takeover follows this member from standing for the lock to taking writes.
type takeover struct {
	leased bool
	// promoted is the run of the server that has been told to promote.
	promoted int
	// pinned is set once the server must stay on its own timeline.
	pinned bool
	// gaveUpAt is where it stopped waiting for another standby's WAL.
	gaveUpAt wal.Position
	// crashed is set while it restarts in place after a crash.
	crashed bool
	// unread is the run of the server that had not read its copy of a slot.
	unread int
	// sent is how far the last primary may have sent its WAL to a logical slot's client.
	sent wal.LSN
	// synchronous is set if the last primary's commits waited for this member, and nobody has forced it in.
	synchronous bool
	// whole is set if a primary that took writes has handed all its WAL over.
	whole bool

	// The rest is for the event.
	from, cause string
	planned     bool
	since       lease.Instant
	steps       []step
}

type step struct {
	name string
	done lease.Instant
}

// promote takes the holder's server from standby to primary.
func (d *decision) promote() {
	d.plan.Eager = true
	if d.takeover.promoted == d.Server.Run {
		d.awaitWrites()
		return
	}
	d.takeover.sent = max(d.takeover.sent, d.lastKnownPosition().LSN)
	if d.catchUp() {
		return
	}
	d.plan.Setup = d.setupFor(raftfsm.Node{})
	p := d.State.Primary
	reserved := p.ID == d.Self.ID && p.Reserved != 0 && slices.Equal(p.History, d.Data.History) && d.reservedInThisEpoch()
	switch {
	case len(d.Data.Announced) > 0:
		// Promoted now, it would claim that timeline as its parent. Unless
		// pinned, it would fetch that history from the archive again.
		d.takeover.pinned = true
		d.say("restarting PostgreSQL, which aims for a timeline that it never reached")
		d.stopNow(false)
	case d.restartsBeforePromotion():
		d.say("holds the lease, and restarts PostgreSQL to take up its copy of a slot")
		d.stopNow(false)
	case reserved && p.Reserved > d.Data.Position.Timeline+1 && (!d.Server.Answers || d.Server.Receiving) && !d.takeover.pinned:
		// Skipping a number takes a placeholder, which a server that is still starting would
		// take for the timeline to recover on. One that still streams may yet hear of the real one.
		d.say("holds the lease, and waits for PostgreSQL to start")
		if d.Server.Answers {
			d.say("holds the lease, and waits for PostgreSQL to stop streaming")
		}
		if d.waited("first answer", 10*time.Second) {
			d.takeover.pinned = true
			d.stop(true)
		}
	case reserved && d.evictsClients():
	case reserved:
		d.say("holds the lease, and promotes PostgreSQL onto timeline %d", p.Reserved)
		d.step("record")
		d.takeover.promoted = d.Server.Run
		d.do(Promote{p.Reserved})
	case d.State.MayLead(d.Self.ID, d.Data.Position) != nil:
		d.resign(fmt.Sprint("it ", d.State.MayLead(d.Self.ID, d.Data.Position)))
	case d.State.LostRecordedWAL(d.Self.ID, d.Data.Position):
		d.say("has lost WAL that it had when it was chosen, and waits for a member that has it up to %s; to go on without, run `pgha failover --candidate %s --force`",
			p.Position.LSN, d.Self.Name)
	case d.awaitOverlap() || d.awaitUnfencedPrimary():
	case d.awaitPrePromote():
	default:
		d.say("holds the lease, and records itself as the primary")
		d.takeover.synchronous = p.Reserved == 0 && slices.Contains(d.State.Sync.Standbys, d.Self.ID) && !d.State.Forced(d.Self.ID)
		d.propose(raftfsm.Promote{
			Expect: d.expect(), History: d.Data.History, Position: d.Data.Position, Timeline: d.freeTimeline(), Rule: d.firstRule(),
		})
	}
}

func (d *decision) reservedInThisEpoch() bool {
	timelines := d.State.Timelines
	return timelines[len(timelines)-1].Epoch == d.tenure.Epoch
}

// freeTimeline also stays clear of timelines started by hand.
func (d *decision) freeTimeline() uint32 {
	last := max(d.State.LastTimeline(), d.Data.Position.Timeline)
	for _, other := range d.others() {
		last = max(last, other.Position.Timeline)
	}
	return last + 1
}

// aheadOfSelf finds the reachable member with the most WAL beyond this one's.
func (d *decision) aheadOfSelf() (best contact, found bool) {
	best.Position = d.Data.Position
	for _, other := range d.others() {
		// One that may not lead, as for want of room, can still send its WAL.
		source := other.Unfit == "" || other.State.standbyUp()
		if source && !other.Stopping && d.accepted(other.Position) && other.Position.Compare(best.Position) > 0 {
			best, found = other, true
		}
	}
	return best, found
}

// catchUp first fetches the WAL that another standby has. Otherwise those
// commits would be lost, and that standby would fork.
func (d *decision) catchUp() bool {
	ahead, behind := d.aheadOfSelf()
	if !behind {
		return false
	}
	// The restart that follows must not begin the wait again.
	t := &d.takeover
	if t.gaveUpAt != d.Data.Position && !d.waited(fmt.Sprint("catch up ", d.Data.Position), catchUpTimeout) {
		d.say("holds the lease, and first streams the WAL that %s has", ahead.Name)
		d.plan.Setup = d.setupFor(ahead.Node)
		return true
	}
	t.gaveUpAt = d.Data.Position
	needed := d.lacksOverlap() || d.State.LostRecordedWAL(d.Self.ID, d.Data.Position)
	if next, ok := d.successor(); needed || ok && next.ID == ahead.ID && !slices.Contains(d.State.Lock.PassedOver, ahead.ID) {
		d.resign(ahead.Name + " has more WAL")
		return true
	}
	return false
}

// step notes the first time that a step of the takeover is seen done.
func (d *decision) step(name string) {
	t := &d.takeover
	if t.since != 0 && !slices.ContainsFunc(t.steps, func(s step) bool { return s.name == name }) {
		t.steps = append(slices.Clone(t.steps), step{name, d.Now})
	}
}

// tellTakeover words the event for a server that has begun to take writes.
func (d *decision) tellTakeover() (kind, message string) {
	d.step("promotion")
	t := d.takeover
	if t.since == 0 || d.tenure.Epoch == 1 {
		return "primary", fmt.Sprintf("%s takes writes on timeline %d", d.Self.Name, d.Data.Position.Timeline)
	}
	kind, message = "failover", fmt.Sprintf("%s took over from %s", d.Self.Name, t.from)
	if t.from == d.Self.Name {
		kind, message = "primary", d.Self.Name+" is the primary"
	} else if t.planned {
		kind = "switchover"
	}
	var times []string
	last := t.since
	for _, s := range t.steps {
		times = append(times, fmt.Sprintf("%s %s", s.name, s.done.Sub(last).Round(time.Millisecond)))
		last = s.done
	}
	return kind, fmt.Sprintf("%s on timeline %d (%s) in %s: %s", message, d.Data.Position.Timeline, t.cause,
		last.Sub(t.since).Round(time.Millisecond), strings.Join(times, ", "))
}
