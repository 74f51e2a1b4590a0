package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/raftfsm"
)

var errSchedulePaused = errors.New("the cluster is paused, and runs nothing on a schedule: run `pgha resume` first")

// switchover is `pgha switchover`.
func (m *member) switchover(ctx context.Context, order Order, progress func(string)) (Outcome, error) {
	if !order.Cancel {
		return m.transfer(ctx, order, raftfsm.Transfer{At: order.At}, progress)
	}
	t := m.store.State().Transfer
	switch {
	case t.ID == 0:
		return unchanged("no switchover is scheduled")
	case order.DryRun:
		return changed("the %s will be cancelled", t.Kind())
	}
	if err := m.commit(ctx, raftfsm.EndTransfer{ID: t.ID, Cause: "it was cancelled from " + m.Node.Name}); err != nil {
		return Outcome{}, err
	}
	return changed("the %s is cancelled", t.Kind())
}

// failover is `pgha failover`.
func (m *member) failover(ctx context.Context, order Order, progress func(string)) (Outcome, error) {
	if order.name() == "" {
		return Outcome{}, errors.New("a failover needs a candidate")
	}
	return m.transfer(ctx, order, raftfsm.Transfer{Failover: true, Force: order.Force}, progress)
}

func (m *member) transfer(ctx context.Context, order Order, asked raftfsm.Transfer, progress func(string)) (Outcome, error) {
	if _, err := m.store.State().DataMembers(order.Names); err != nil {
		return Outcome{}, err
	}
	var t raftfsm.Transfer
	var plan string
	scheduled, proposed := !asked.At.IsZero(), false
	// The order lands on the revision that it was checked against, or is checked again.
	wrote, err := m.change(ctx, func(v view) (command raftfsm.Command, err error) {
		standing := v.State.Transfer
		// Once this order may have landed, another primary may be its own doing.
		if primary := v.State.Name(v.State.Primary.ID); order.From != "" && order.From != primary && (!proposed || primary != order.name()) {
			return nil, fmt.Errorf("%s is not the primary: %s is", order.From, primary)
		}
		if named, _ := v.State.Named(order.name()); standing.ID != 0 && standing.At.Equal(asked.At) && standing.Force == asked.Force &&
			(named.ID == standing.Candidate || order.name() == "" && !scheduled) {
			t, plan = standing, "that "+standing.Kind()+" stands already"
			return nil, nil
		}
		if t, plan, err = ha.PlanTransfer(v.Observation, v.report, order.name(), asked); err != nil || t.Candidate == "" {
			return nil, err
		}
		switch {
		case scheduled && v.State.Paused:
			return nil, errSchedulePaused
		case standing.ID != 0 && !asked.Failover && (scheduled || standing.Underway()):
			return nil, fmt.Errorf("another %s stands: see `pgha status`, or run `pgha switchover --cancel`", standing.Kind())
		case scheduled:
			plan = fmt.Sprintf("at %s, the primary will hand its role to %s", t.At.Format(time.RFC3339), cmp.Or(order.name(), "the best standby"))
		}
		if order.DryRun {
			return nil, nil
		}
		stored := t
		if scheduled && order.name() == "" {
			stored.Candidate = "" // the best one then may be another
		} else {
			// If this lands unnoticed, the next round must find it done, and not pick another.
			order.Names = []string{v.State.Name(t.Candidate)}
		}
		proposed = true
		return raftfsm.OrderTransfer{Expect: v.expect(), Transfer: stored}, nil
	})
	switch {
	case err != nil:
		return Outcome{}, err
	case t.Candidate == "" && wrote && !scheduled:
		return changed("%s is the primary", order.name())
	case !wrote && (t.Candidate == "" || scheduled && t.ID != 0):
		return unchanged("%s", plan)
	case order.DryRun || order.NoWait || scheduled:
		return Outcome{wrote || order.DryRun, plan}, nil
	}
	progress(plan)
	return m.awaitTransfer(ctx, t.Candidate, progress)
}

func (m *member) awaitTransfer(ctx context.Context, candidate string, progress func(string)) (Outcome, error) {
	index, name := m.store.State().Index, m.store.State().Name(candidate)
	var status ha.Status
	err := m.await(ctx, progress, func(v view) (string, error) {
		status = ha.Assess(v.Observation, v.report)
		holder, _ := v.reportOf(v.State.Lock.Holder)
		switch {
		case v.State.Index < index:
			return "starting", nil
		case v.State.Transfer.Underway() || !holder.Serving && !v.State.Paused:
			if holder.Reason == "" {
				return "waiting for " + name + " to take the lock", nil
			}
			return v.State.Name(v.State.Lock.Holder) + ": " + holder.Reason, nil
		case v.State.Primary.ID != candidate:
			return "", fmt.Errorf("%s did not become the primary: %s. The primary is %s", name, v.State.CalledOff.Cause, v.State.Name(v.State.Primary.ID))
		case status.Primary == nil:
			return "waiting for " + name + " to take writes", nil
		}
		return "", nil
	})
	return Outcome{true, name + " is the primary"}, err
}
