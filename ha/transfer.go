package ha

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// handoverBar says why the serving primary cannot hand over to a member. The
// rules on lost commits do not apply, since a handover loses none.
func (d *decision) handoverBar(m raftfsm.Member) string {
	r, reachable := d.reachable(m.ID)
	handed := *d.State
	handed.Transfer = raftfsm.Transfer{}
	handed.Lock.Handover = raftfsm.Handover{Candidate: m.ID, Planned: true, Position: wal.Position{Timeline: 1}}
	switch {
	case m.Witness:
		return "is a witness"
	case !reachable:
		return "is not reachable"
	case r.Relayed:
		return "streams through another standby: take its replicatefrom tag away first"
	case r.Stopping || r.Retiring:
		return "is shutting down"
	case r.Unfit != "":
		return r.Unfit
	case r.Vetoed != "":
		return r.Vetoed
	case m.Leaving:
		return "is leaving"
	case m.Tags.NoFailover:
		return "is tagged nofailover"
	case r.State != StateStreaming:
		return "is not streaming"
	case len(d.lackedSlots(r)) > 0 && !d.Stopping: // a primary that must go would lose commits too
		return "has no copy of the slot " + d.lackedSlots(r)[0] + " yet"
	}
	if err := handed.MayLead(m.ID, r.Position); err != nil {
		return err.Error()
	}
	return ""
}

// canHandOver is true if some standby could take the primary role without loss.
func (d *decision) canHandOver() bool {
	_, err := d.handoverTarget("")
	return err == nil
}

// handoverTarget checks the member with the given id, or picks the best.
func (d *decision) handoverTarget(id string) (raftfsm.Member, error) {
	if !d.quorum() {
		return raftfsm.Member{}, errNoQuorum
	}
	var f field
	for _, m := range d.State.Members {
		if m.ID == d.State.Primary.ID || id != "" && m.ID != id || id == "" && m.Witness {
			continue
		}
		if bar := d.handoverBar(m); bar != "" {
			f.barred = append(f.barred, m.Name+" "+bar)
		} else {
			r, _ := d.reachable(m.ID)
			f.eligible = append(f.eligible, contact{m, r})
		}
	}
	if len(f.eligible) == 0 {
		return raftfsm.Member{}, errors.New(f.whyNone())
	}
	synchronous := func(c contact) bool { return slices.Contains(d.State.Sync.Standbys, c.ID) }
	return slices.MinFunc(f.eligible, func(a, b contact) int {
		return cmp.Or(
			cmp.Compare(d.missingSlots(a), d.missingSlots(b)), cmp.Compare(b.Tags.FailoverPriority, a.Tags.FailoverPriority),
			compareBool(synchronous(b), synchronous(a)), cmp.Compare(a.Lag, b.Lag),
		)
	}).Member, nil
}

var errNoQuorum = errors.New("there is no quorum: more than half of the voters must be up and reach each other")

// expireTransfer keeps an order from blocking the lock for a candidate that is
// gone, or that may not lead now that the primary has failed to hand over.
func (d *decision) expireTransfer() {
	t := d.State.Transfer
	if !t.Underway() || d.Raft.Peers == nil {
		return
	}
	m, _ := d.State.Member(t.Candidate)
	r, reachable := d.reachable(m.ID)
	bar := r.Unfit
	if !reachable {
		bar = "is not reachable"
	} else if !d.own.Hears {
		bar = d.bar(contact{m, r}, d.lastKnownPosition())
	}
	if bar != "" && d.waited(fmt.Sprint("transfer ", t.ID), d.ttl()) {
		d.propose(raftfsm.EndTransfer{ID: t.ID, Cause: d.State.Name(t.Candidate) + " " + bar})
	}
}

// PlanTransfer checks an operator's switchover or failover, completes it, and
// says what it will do. A Transfer with no Candidate means nothing to do.
func PlanTransfer(o Observation, own Report, name string, t raftfsm.Transfer) (raftfsm.Transfer, string, error) {
	d := &decision{Observation: o, own: own}
	m, known := d.State.Named(name)
	primary, live := d.livePrimary()
	switch {
	case name != "" && !known:
		return t, "", fmt.Errorf("no member is named %s: see `pgha status`", name)
	case live && m.ID == primary.ID:
		return t, name + " is the primary already", nil
	case !d.quorum():
		return t, "", errNoQuorum
	case name == "" && d.State.Paused:
		return t, "", errors.New("the cluster is paused: name the new primary with --candidate")
	case !live && !t.Failover:
		return t, "", errors.New("there is no primary to hand over: see `pgha status`, and `pgha failover`")
	}

	risks := d.unfencedRisks(m.ID)
	if live {
		target, err := d.handoverTarget(m.ID)
		// Clients wait while it catches up. A handover that must happen takes that.
		if r, _ := d.reachable(target.ID); r.Lag > d.State.Settings.MaximumLagOnFailover && !slices.Contains(d.State.Sync.Standbys, target.ID) {
			err = errors.New(target.Name + " " + tooFarBehind(r.Lag))
		}
		if err == nil && len(risks) == 0 {
			t.Candidate, t.Force = target.ID, false
			return t, fmt.Sprintf("%s will hand the primary role to %s. No commit is lost, and clients must reconnect", primary.Name, target.Name), nil
		} else if err != nil {
			risks = append(risks, err.Error())
		}
		if !t.Failover {
			return t, "", fmt.Errorf("cannot switch over: %s", strings.Join(risks, "; "))
		}
	}
	t.Candidate = m.ID
	return d.planFailover(m, t, risks, live)
}

func (d *decision) planFailover(m raftfsm.Member, t raftfsm.Transfer, risks []string, live bool) (raftfsm.Transfer, string, error) {
	r, reachable := d.reachable(m.ID)
	switch {
	case m.Witness:
		return t, "", fmt.Errorf("%s is a witness, and has no data", m.Name)
	case !reachable || r.Stopping:
		return t, "", fmt.Errorf("%s is not reachable", m.Name)
	case r.Unfit != "":
		return t, "", fmt.Errorf("%s %s, so not even --force can promote it", m.Name, r.Unfit)
	case r.Vetoed != "" && !t.Force:
		return t, "", fmt.Errorf("%s %s", m.Name, r.Vetoed)
	case !slices.Contains(d.State.Lock.Electorate.Data, m.ID):
		return t, "", fmt.Errorf("%s has not been admitted by a primary yet, so not even --force can promote it", m.Name)
	}

	// Judge it as it will be judged once the order stands.
	ordered, last := *d.State, d.State.Name(d.State.Primary.ID)
	ordered.Transfer = raftfsm.Transfer{Failover: true, Candidate: m.ID}
	d.State = &ordered
	target := d.lastKnownPosition()
	switch bar, released := d.bar(contact{m, r}, target), ordered.Lock.Handover.Position; {
	case live:
	case bar != "":
		risks = append(risks, m.Name+" "+bar)
	case m.ID == ordered.Primary.ID:
	case released.Known() && !released.Reaches(target) && !r.Position.Reaches(target):
		risks = append(risks, last+" has written more since it gave up the lock")
	case !released.Known() && !ordered.Synchronous():
		risks = append(risks, "replication is asynchronous, and "+last+" did not hand over")
	}
	if len(risks) == 0 {
		t.Force = false
		return t, m.Name + " will become the primary. It has every acknowledged commit", nil
	}
	loss := fmt.Sprintf("commits may be lost: %s. %s lacks %s of the WAL that %s is known to have had, and whatever came after that",
		strings.Join(risks, "; "), m.Name, config.FormatSize(d.lag(r.Position, target)), last)
	if !t.Force {
		return t, "", fmt.Errorf("%s. To accept that, add --force", loss)
	}
	return t, m.Name + " will become the primary, and " + loss, nil
}

// unfencedRisks names who else may be writing in pause. Outside pause, the state itself refuses.
func (d *decision) unfencedRisks(candidate string) []string {
	var risks []string
	for _, id := range d.State.Unfenced {
		switch r, reachable := d.reachable(id); {
		case id == candidate || !d.State.Paused:
		case !reachable:
			risks = append(risks, d.State.Name(id)+" is unfenced and not reachable, so it may be taking writes")
		case r.State == StateRunning && !r.Serving:
			risks = append(risks, d.State.Name(id)+" is a second primary")
		}
	}
	return risks
}
