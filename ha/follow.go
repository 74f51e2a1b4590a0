package ha

import (
	"fmt"
	"slices"
	"time"

	"github.com/pgha/pgha/raftfsm"
)

// follow keeps a member without the lock a standby of the recorded primary.
func (d *decision) follow() {
	if d.rebuilding() || !d.Server.Seen || d.repair() {
		return
	}
	primary, _ := d.State.Member(d.State.Primary.ID)
	if primary.ID == d.Self.ID || d.detaching() {
		primary = raftfsm.Member{}
	}
	if !d.Server.Up && d.staysDown() {
		return
	}
	upstream := d.upstream(primary)
	d.plan.Setup = d.setupFor(upstream.Node)
	switch {
	case !d.Server.Up:
		d.say("starts PostgreSQL as a standby")
		d.start(false)
	case d.Server.Stopping:
		d.stop(false)
	case !d.State.Paused && d.aimsAtAbandonedTimeline():
		d.say("restarts PostgreSQL, which aims for an abandoned timeline")
		d.stop(false)
	case !d.State.Paused && d.staysOnOldTimeline():
		d.say("restarts PostgreSQL, which does not leave timeline %d", d.Data.Position.Timeline)
		d.stop(false)
	case d.belowPrimary() != "" && !d.State.Paused:
		if d.released() {
			d.say("restarts PostgreSQL, whose %s is below the primary's", d.belowPrimary())
			d.stop(false)
		}
	case d.detaching():
		d.say("stops streaming, so that %s can be promoted", d.State.Name(d.State.Lock.Holder))
	case d.restartsForSlots():
	case d.own.State == StateStreaming && d.own.Relayed:
		d.say("follows %s through %s", primary.Name, upstream.Name)
	case d.own.State == StateStreaming:
		d.say("follows %s", primary.Name)
	case d.own.Delaying:
		d.say("replays with a delay of %s, and streams again at the end of its WAL", d.Self.Tags.ReplayDelay)
	case d.Server.Problem != "":
		d.say("cannot query PostgreSQL: %s", d.Server.Problem)
	case !d.Server.Answers:
		d.plan.Eager = !d.waited("start", 5*time.Second)
	case primary.ID == "":
		d.say("runs read-only, and waits for a primary")
	default:
		d.awaitStream(upstream)
	}
}

// setupFor takes the zero Node for a server that streams from nobody.
func (d *decision) setupFor(upstream raftfsm.Node) *Setup {
	setup := &Setup{Upstream: upstream, FallBack: d.runs.fallback != 0, Awaited: d.awaitedSlots()}
	setup.MembersOnly, setup.ReadOnly = d.skipsWAL() || d.closesSlots(), d.skipsWAL()
	if upstream.ID != "" && d.State.Settings.UseSlots {
		setup.Slot = slotName(d.Self)
	}
	if d.State.Synchronous() && (!d.State.Sync.Inherited || d.State.Primary.ID != d.Self.ID) {
		setup.SyncNames = new(d.syncNames())
	}
	return setup
}

// staysDown holds back the start of a standby for a moment, where the next
// seconds may show that it should not start as one.
func (d *decision) staysDown() bool {
	if _, live := d.livePrimary(); live {
		return false
	}
	lock := d.State.Lock
	if d.mayResume() && d.Data.Clean && (lock.Holder == "" || lock.Holder == d.Self.ID) {
		// A start in recovery would empty its unlogged tables.
		d.say("was the last primary, and stays stopped until the next is chosen")
		return !d.waited("resume", 2*d.ttl()+2*time.Second)
	}
	// It may have forked, which only a serving primary can tell.
	return d.own.Hears && !d.waited("news", d.ttl()/3)
}

// aimsAtAbandonedTimeline is true of a standby that heard of a timeline just
// before its primary died. PostgreSQL will follow no other until it restarts.
func (d *decision) aimsAtAbandonedTimeline() bool {
	_, live := d.livePrimary()
	return live && d.own.State == StateWaiting && slices.ContainsFunc(d.Data.Announced, func(timeline uint32) bool {
		return !d.State.Primary.History.Has(timeline)
	}) && d.waited(fmt.Sprint("abandoned ", d.Data.Position), 2*time.Second)
}

// staysOnOldTimeline is true of a standby that was pinned to its timeline for a
// promotion that never came. It streams to the end of that one, and no further.
func (d *decision) staysOnOldTimeline() bool {
	primary, live := d.livePrimary()
	at := d.Data.Position
	end, ended := d.State.Primary.History.End(at.Timeline)
	return live && ended && at.LSN == end && at.LSN >= primary.Oldest && len(d.Data.Announced) > 0 && d.Server.Answers &&
		d.waited(fmt.Sprint("pinned ", at, d.Server.Replayed), 3*time.Second)
}

func (d *decision) awaitStream(primary raftfsm.Member) {
	live, ok := d.livePrimary()
	switch stuck := d.waited(fmt.Sprint("stream ", d.Data.Position), 3*time.Second); {
	case !stuck || !ok:
		d.say("waits for WAL from %s", primary.Name)
		d.plan.Eager = !stuck
	case d.Data.Position.LSN < live.Oldest:
		limit := "wal_keep_size"
		if d.State.Settings.UseSlots {
			limit = "max_slot_wal_keep_size"
		}
		d.say("needs WAL that %s no longer has: run `pgha reinit %s`", primary.Name, d.Self.Name)
		d.warn("%s fell further behind than %s allows", d.Self.Name, limit)
	default:
		d.say("cannot stream from %s at %s port %d: see postgresql.log in state_dir", primary.Name, primary.Host, primary.Port)
	}
}
