package ha

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// nobody makes every commit wait: no member can have this name.
const nobody = `"pgha: no standby"`

// syncNames is synchronous_standby_names in a synchronous mode. It follows from
// the state alone, so a server never starts, or is promoted, with another.
func (o *Observation) syncNames() string {
	rule := o.State.Sync.Rule
	switch {
	case o.State.Primary.ID != o.Self.ID:
		// It means nothing on a standby, but holds commits back from the first moment of a promotion.
		return nobody
	case rule.Count == 0 && o.State.Settings.SynchronousModeStrict:
		return nobody
	case rule.Count == 0:
		return ""
	}
	method := "FIRST"
	if rule.Quorum {
		method = "ANY"
	}
	// Names hold no quotes; config sees to that.
	return fmt.Sprintf(`%s %d ("%s")`, method, rule.Count, strings.Join(slices.Sorted(slices.Values(o.State.Names(rule.Standbys))), `","`))
}

// keepSync takes the primary one step towards the rule that it should have:
// Require, then the server's configuration, a barrier, the catch-up, Confirm.
// Why that order is safe is told at raftfsm.Sync.
func (d *decision) keepSync() {
	if !d.State.Synchronous() || d.Server.Problem != "" {
		return // a primary in trouble must not blame its standbys
	}
	sync, wanted := d.State.Sync, d.wantedRule()
	inForce := d.Server.SyncNames == d.syncNames()
	if inForce {
		d.own.Rule = sync.Required
	}
	switch {
	case sync.Inherited && wanted.Count == 0:
		if d.Server.SyncNames != "" {
			d.warn("commits on %s wait for %s, as before pgha: join that standby next", d.Self.Name, d.Server.SyncNames)
		}
		return
	case sync.Count > 0 && (!inForce && sync.Confirmed || slices.ContainsFunc(sync.Rule.Standbys, d.hasNamesake)):
		// Commits may have gone through without the standbys: somebody changed
		// the list, or a stranger has confirmed them under a standby's name.
		d.propose(raftfsm.Require{Expect: d.expect(), Rule: wanted, Reset: true})
	case !wanted.Equal(sync.Rule):
		d.propose(raftfsm.Require{Expect: d.expect(), Rule: wanted})
		if !d.quorum() && sync.Rule.Count > 0 {
			d.warn("commits on %s may be blocked: its synchronous standbys cannot change without a quorum", d.Self.Name)
		}
	case !sync.Confirmed:
		d.plan.Eager = !d.waited(fmt.Sprint("confirm ", sync.Required), 2*time.Second)
		if inForce && d.caughtUp() {
			d.propose(raftfsm.Confirm{Expect: d.expect()})
		}
	}
	if d.State.Settings.SynchronousModeStrict && !slices.ContainsFunc(sync.Rule.Standbys, d.streamsHere) {
		d.warn("commits on %s are blocked until a standby streams (synchronous_mode_strict)", d.Self.Name)
	}
}

// caughtUp is true once enough standbys have flushed every commit that the rule
// did not make wait.
func (d *decision) caughtUp() bool {
	sync, job := d.State.Sync, d.Jobs[JobBarrier]
	key := fmt.Sprint(sync.Required, "/", d.Server.Run)
	if job.Running || job.Key != key || job.Err != "" {
		if d.idle(JobBarrier, 200*time.Millisecond) {
			d.do(Barrier{Key: key, SyncNames: d.syncNames(), Checkpoint: !sync.Waits})
		}
		return false
	}
	count := 0
	for _, id := range sync.Rule.Standbys {
		if row, _ := d.replication(id); row.Flushed >= job.LSN {
			count++
		}
	}
	return count >= sync.Rule.Count
}

// replication is a member's connection to this server. A dead one may linger beside a new one.
func (d *decision) replication(id string) (best facts.Standby, found bool) {
	for _, row := range d.Server.Standbys {
		if row.Name == d.State.Name(id) && (!found || row.Flushed > best.Flushed) {
			best, found = row, true
		}
	}
	return best, found
}

func (d *decision) streamsHere(id string) bool {
	row, _ := d.replication(id)
	return row.Streaming
}

// willing is true of a member that may be synchronous at all.
func (o *Observation) willing(m raftfsm.Member) bool {
	return !m.Witness && !m.Leaving && !m.Tags.NoSync && !m.Tags.NoFailover && slices.Contains(o.State.Lock.Electorate.Data, m.ID)
}

// pick is a standby that could be in the rule, and how far it is.
type pick struct {
	raftfsm.Member
	lsn wal.LSN
}

// wantedRule keeps the standbys that still do their part, and fills up with the best of the rest.
func (d *decision) wantedRule() raftfsm.Rule {
	current := d.State.Sync.Rule
	var kept, fresh, lost []pick
	for _, m := range d.State.Members {
		if m.ID == d.Self.ID || !d.willing(m) || d.hasNamesake(m.ID) {
			continue
		}
		row, _ := d.replication(m.ID)
		good, gone := d.judgeStandby(m.ID)
		switch p, listed := (pick{m, row.Flushed}), slices.Contains(current.Standbys, m.ID); {
		case listed && !gone:
			kept = append(kept, p)
		case listed:
			lost = append(lost, p)
		case good:
			fresh = append(fresh, p)
		}
	}
	if len(kept)+len(fresh) == 0 && d.State.Settings.SynchronousModeStrict {
		// Commits wait either way, and the absent stay fit to be promoted.
		kept = lost
	}
	return d.ruleFor(kept, fresh)
}

// judgeStandby says whether a standby is fit to enter the rule, and whether it
// must leave it. In between lies a grace for restarts and reconnections.
func (d *decision) judgeStandby(id string) (good, gone bool) {
	report, reachable := d.reachable(id)
	row, connected := d.replication(id)
	if reachable && (report.Stopping || report.Retiring || report.State == StateStopped) {
		return false, true
	}
	// The server takes long to notice a connection that has gone quiet.
	stalled := connected && row.Flushed < d.Data.Position.LSN && d.waited(fmt.Sprint("stalled ", id, row.Flushed), d.ttl())
	silent := !reachable && d.waited("silent "+id, d.ttl()/2)
	absent := (!connected || report.Unfit != "") && d.waited("absent "+id, max(d.ttl()/2, time.Second))
	return reachable && report.Unfit == "" && row.Streaming && !stalled, stalled || silent || absent
}

// firstRule is the rule of a server about to be promoted, to which nothing is connected yet.
func (d *decision) firstRule() raftfsm.Rule {
	var picks []pick
	for _, c := range d.others() {
		if d.State.Synchronous() && d.willing(c.Member) && c.State.standbyUp() && c.Unfit == "" && !c.Stopping &&
			d.Data.History.Contains(c.Position) && d.Data.Position.Reaches(c.Position) {
			picks = append(picks, pick{c.Member, c.Position.LSN})
		}
	}
	return d.ruleFor(picks)
}

// ruleFor takes standbys from each tier in turn.
func (d *decision) ruleFor(tiers ...[]pick) raftfsm.Rule {
	elsewhere := func(p pick) bool { return p.Tags.Zone != "" && p.Tags.Zone != d.Self.Tags.Zone }
	lacks := func(p pick) bool {
		r, _ := d.reachable(p.ID)
		return len(d.lackedSlots(r)) > 0
	}
	var ids []string
	for _, tier := range tiers {
		slices.SortStableFunc(tier, func(a, b pick) int {
			return cmp.Or(compareBool(lacks(a), lacks(b)), compareBool(elsewhere(b), elsewhere(a)), cmp.Compare(b.Tags.SyncPriority, a.Tags.SyncPriority), cmp.Compare(b.lsn, a.lsn))
		})
		for _, p := range tier {
			ids = append(ids, p.ID)
		}
	}
	rule := raftfsm.Rule{Count: min(d.State.Settings.SynchronousNodeCount, len(ids))}
	if rule.Quorum = rule.Count > 0 && d.State.Settings.SynchronousMode == config.SyncQuorum; !rule.Quorum {
		ids = ids[:rule.Count]
	}
	rule.Standbys = slices.Sorted(slices.Values(ids))
	return rule
}

// released is true once a standby can stop without stalling a commit, or has waited long enough.
func (d *decision) released() bool {
	d.own.Retiring = true
	primary, live := d.livePrimary()
	sync := d.State.Sync
	if !d.State.Synchronous() || !live || !d.Server.Up || d.Server.Stopping ||
		!slices.Contains(sync.Rule.Standbys, d.Self.ID) && primary.Rule == sync.Required {
		return true
	}
	d.plan.Eager = true
	d.say("waits for %s to release it as a synchronous standby", primary.Name)
	return d.waited("release", 3*time.Second)
}

// syncSettled is true once every standby that should be synchronous is recorded.
func (d *decision) syncSettled() bool {
	if !d.State.Synchronous() {
		return true
	}
	var picks []pick
	for _, m := range d.State.Members {
		if r, _ := d.reachable(m.ID); d.willing(m) && r.State == StateStreaming && !r.Relayed {
			picks = append(picks, pick{Member: m})
		}
	}
	sync, wanted := d.State.Sync, d.ruleFor(picks)
	unwilling := slices.ContainsFunc(sync.Standbys, func(id string) bool {
		m, _ := d.State.Member(id)
		return !d.willing(m)
	})
	return sync.Confirmed && !unwilling && (len(picks) == 0 ||
		sync.Count == wanted.Count && sync.Rule.Quorum == wanted.Quorum && len(sync.Standbys) == len(wanted.Standbys))
}
