package ha

import (
	"fmt"
	"slices"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/raftfsm"
)

const (
	// The rest after a veto doubles, from the first to the longest, until a member has had none for vetoMemory.
	firstVetoRest, longestVetoRest = 2 * time.Second, 30 * time.Second
	vetoMemory                     = 5 * time.Minute
	// handoverVetoRest is longer, since each attempt takes a working primary down.
	handoverVetoRest = time.Minute
)

// prePromote is the call of that hook for one epoch.
type prePromote struct {
	call
	epoch          uint64
	forced, passed bool
}

// veto is the last time that pre_promote failed.
type veto struct {
	epoch     uint64
	cause     string
	at, until lease.Instant
	count     int
	reloads   int
}

// predecessor is the last other member that may have taken writes. There is
// none for the last primary itself: nobody needs fencing for it to carry on.
func (d *decision) predecessor() (node raftfsm.Node, found bool) {
	s := d.State
	if s.Primary.ID != d.Self.ID {
		m, _ := s.Member(s.Primary.ID)
		return m.Node, true
	}
	// Its record may be from an epoch that never served, or from a recovery.
	for _, t := range slices.Backward(s.Timelines) {
		switch {
		case t.Member == d.Self.Name && t.ID <= s.Primary.History.Current():
			return node, false
		case t.Member == d.Self.Name || t.Member == "":
			continue
		}
		node.Name = t.Member
		if m, ok := s.Named(t.Member); ok {
			node = m.Node
		} else if i := slices.IndexFunc(s.Succession.Dropped, func(n raftfsm.Node) bool { return n.Name == t.Member }); i >= 0 {
			node = s.Succession.Dropped[i]
		}
		return node, true
	}
	return node, false
}

// needsPrePromote is false once this epoch's promotion is recorded, which shows that the hook has passed.
func (d *decision) needsPrePromote() bool {
	if !d.Hooks.Has(config.PrePromote) || !d.leased() || d.State.Lock.Served || d.reservedInThisEpoch() {
		return false
	}
	_, found := d.predecessor()
	return found
}

// awaitPrePromote keeps a new primary from being recorded or started until its
// hook has passed in this epoch, and reports whether it does.
func (d *decision) awaitPrePromote() bool {
	if !d.needsPrePromote() {
		return false
	}
	p, forced := &d.hooks.prePromote, d.State.Forced(d.Self.ID)
	if p.epoch != d.tenure.Epoch || p.forced != forced && !p.passed {
		*p = prePromote{call: d.runHook(JobPrePromote, config.PrePromote, nil, d.promotionFacts()), epoch: d.tenure.Epoch, forced: forced}
	}
	if p.passed = !d.awaitHook(p.call) && d.Jobs[JobPrePromote].Err == ""; p.passed {
		d.step("pre_promote")
	}
	return !p.passed
}

// promotionFacts tells a fencing script whom to fence, and whether it need not.
func (d *decision) promotionFacts() []string {
	s := d.State
	old, _ := d.predecessor()
	// Only a primary whose server is down says where its WAL ends. In pause it may have been started since.
	end, forced := s.Lock.Handover.Position, s.Forced(d.Self.ID)
	clean := end.Known() && d.Data.Position.Reaches(end) && (!forced || !s.IsUnfenced(old.ID))
	return []string{
		"PGHA_OLD_PRIMARY=" + old.Name, "PGHA_OLD_PRIMARY_HOST=" + old.Host,
		fmt.Sprint("PGHA_CLEAN_HANDOVER=", clean), fmt.Sprint("PGHA_FORCED=", forced), fmt.Sprint("PGHA_EPOCH=", d.tenure.Epoch),
	}
}

func (d *decision) endNeedlessPrePromote() {
	if p := &d.hooks.prePromote; p.epoch != 0 && (p.epoch != d.tenure.Epoch || !d.needsPrePromote()) {
		d.endHook(&p.call)
		*p = prePromote{}
	}
}

// heedVeto gives the lock up if pre_promote has failed, and reports whether it has.
func (d *decision) heedVeto() bool {
	p, v, job := d.hooks.prePromote, &d.hooks.veto, d.Jobs[JobPrePromote]
	if v.epoch != d.tenure.Epoch {
		if p.epoch != d.tenure.Epoch || d.running(p.call) || job.Err == "" || !d.needsPrePromote() {
			return false
		}
		if d.Now.Sub(v.at) > vetoMemory+v.until.Sub(v.at) {
			v.count = 0
		}
		// Two members with slow hooks must not keep a third from its turn.
		rest := min(firstVetoRest<<min(v.count, 8), longestVetoRest) + time.Duration(max(len(d.others())-1, 0))*job.Ended.Sub(job.Began)
		*v = veto{p.epoch, "its pre_promote hook " + job.Err, d.Now, d.Now.Add(rest), v.count + 1, d.Reloads}
		d.own.Vetoed = d.restAfterVeto()
		d.do(Note{"veto", fmt.Sprintf("%s was not promoted: %s", d.Self.Name, v.cause)})
	}
	// An order would keep the lock for this member, so it goes first, and its sender learns why.
	t := d.State.Transfer
	if (t.Underway() || t.Tried) && (t.Candidate == d.Self.ID || t.Candidate == "") && !d.waited("veto", d.ttl()) {
		d.say("calls the %s off: %s", t.Kind(), v.cause)
		d.propose(raftfsm.EndTransfer{ID: t.ID, Cause: v.cause})
		return true
	}
	d.giveUp(v.cause)
	// A switchover goes back to where it came from.
	if last, ok := d.reachable(d.State.Primary.ID); ok && !last.Stopping && d.State.Lock.Handover.Planned {
		d.resignation.release.Handover.Candidate, d.resignation.release.Handover.Planned = d.State.Primary.ID, true
	}
	return true
}

// restAfterVeto says why this member is no candidate for now. Without a rest,
// members that all veto would go through epochs as fast as their hooks fail.
func (d *decision) restAfterVeto() string {
	v := &d.hooks.veto
	if v.reloads != d.Reloads {
		*v = veto{epoch: v.epoch, cause: v.cause}
	}
	if v.count == 0 || !d.Hooks.Has(config.PrePromote) {
		return ""
	}
	until := v.until
	if _, live := d.livePrimary(); live {
		until = max(until, v.at.Add(handoverVetoRest))
	}
	if d.passed(until) {
		return ""
	}
	return clip(fmt.Sprintf("was not promoted, as %s; it may try again after a rest, or after `pgha reload %s`", v.cause, d.Self.Name))
}
