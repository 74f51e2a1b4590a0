package agent

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/raftfsm"
)

// restartMembers is `pgha restart`.
func (m *member) restartMembers(ctx context.Context, order Order, progress func(string)) (Outcome, error) {
	if order.Cancel {
		return m.cancelRestarts(ctx, order)
	}
	if len(order.Names) == 0 && !order.Rolling && !order.Pending {
		order.Names = []string{m.Node.Name}
	}
	if _, err := m.store.State().DataMembers(order.Names); err != nil {
		return Outcome{}, err
	}
	if !order.At.IsZero() {
		return m.scheduleRestart(ctx, order)
	}
	var steps []ha.RestartStep
	err := m.check(ctx, func(v view) (err error) {
		steps, err = ha.PlanRestart(v.Observation, v.report, order.Names, order.Pending, order.Rolling)
		return err
	})
	switch {
	case err != nil:
		return Outcome{}, err
	case len(steps) == 0:
		return unchanged("no restart is pending")
	case order.DryRun:
		return changed("PostgreSQL will restart on %s", describeSteps(steps))
	case order.NoWait:
		go func() { m.jobs.finish("restart", now(), m.restart(m.running, steps, func(string) {})) }()
		return changed("PostgreSQL is restarting on %s", describeSteps(steps))
	}
	return Outcome{true, "PostgreSQL restarted on " + describeSteps(steps)}, m.restart(ctx, steps, progress)
}

func describeSteps(steps []ha.RestartStep) string {
	var names []string
	for _, step := range steps {
		if names = append(names, step.Member.Name); step.SwitchOver {
			names[len(names)-1] += " (by a switchover)"
		}
	}
	return strings.Join(names, ", then ")
}

// restart stops at the first member that does not come back, and leaves the rest running.
func (m *member) restart(ctx context.Context, steps []ha.RestartStep, progress func(string)) error {
	for _, step := range steps {
		member := step.Member
		tell := func(text string) { progress(member.Name + ": " + text) }
		until := func(what string, done func(ha.Report) bool) error {
			return m.await(ctx, tell, func(v view) (string, error) {
				if r, reachable := v.reportOf(member.ID); !reachable || !done(r) {
					return what, nil
				}
				return "", nil
			})
		}
		var err error
		if step.AfterPrimary {
			err = until("waits to replay the primary's lower limits", func(r ha.Report) bool {
				return !slices.ContainsFunc(r.Pending, func(p ha.Pending) bool { return p.Held })
			})
		}
		switch {
		case err != nil:
		case step.SwitchOver:
			if _, err = m.switchover(ctx, Order{}, progress); err == nil {
				err = until("starts as a standby", ha.Report.Follows)
			}
		default:
			_, err = m.call(ctx, member, string(Restart), Order{}, tell)
		}
		if err != nil {
			return fmt.Errorf("the restart stopped at %s: %w", member.Name, err)
		}
	}
	return nil
}

// scheduleRestart leaves each named member its own restart, so that it depends
// on no other. One that spans the cluster is this member's to run.
func (m *member) scheduleRestart(ctx context.Context, order Order) (Outcome, error) {
	message := "a restart of " + cmp.Or(strings.Join(order.Names, ", "), "the cluster") + " is scheduled for " + order.At.Format(time.RFC3339)
	needed := false
	_, err := m.change(ctx, func(v view) (raftfsm.Command, error) {
		members, err := v.State.DataMembers(order.Names)
		if err != nil {
			return nil, err
		} else if v.State.Paused {
			return nil, errSchedulePaused
		}
		restarts := []raftfsm.Restart{{Owner: m.id, At: order.At, Names: order.Names, Pending: order.Pending, Rolling: order.Rolling}}
		if !order.Rolling && len(order.Names) > 0 {
			restarts = nil
			for _, member := range members {
				restarts = append(restarts, raftfsm.Restart{Owner: member.ID, At: order.At, Names: []string{member.Name}, Pending: order.Pending})
			}
		}
		var add []raftfsm.Restart
		for _, r := range restarts {
			i := slices.IndexFunc(v.State.Restarts, func(old raftfsm.Restart) bool { return old.Owner == r.Owner })
			if i < 0 {
				add = append(add, r)
			} else if old := v.State.Restarts[i]; !old.At.Equal(r.At) || !slices.Equal(old.Names, r.Names) || old.Rolling != r.Rolling || old.Pending != r.Pending {
				return nil, fmt.Errorf("%s has another restart scheduled: run `pgha restart --cancel` first", v.State.Name(r.Owner))
			}
		}
		if needed = needed || len(add) > 0; len(add) == 0 || order.DryRun {
			return nil, nil
		}
		return raftfsm.SetRestarts{Expect: v.expect(), Add: add, Message: message}, nil
	})
	if order.DryRun && needed {
		message = strings.Replace(message, " is scheduled ", " will be scheduled ", 1)
	}
	return Outcome{needed, message}, err
}

func (m *member) cancelRestarts(ctx context.Context, order Order) (Outcome, error) {
	wrote, err := m.change(ctx, func(v view) (raftfsm.Command, error) {
		var owners []string
		for _, r := range v.State.Restarts {
			if len(order.Names) == 0 || slices.ContainsFunc(r.Names, func(name string) bool { return slices.Contains(order.Names, name) }) {
				owners = append(owners, r.Owner)
			}
		}
		if len(owners) == 0 {
			return nil, nil
		}
		return raftfsm.SetRestarts{Expect: v.expect(), Drop: owners, Message: "a scheduled restart was cancelled, from " + m.Node.Name}, nil
	})
	if err != nil || wrote {
		return Outcome{true, "the scheduled restart is cancelled"}, err
	}
	return unchanged("no such restart is scheduled")
}

// runScheduled takes the restart off the schedule first, so that it runs at most once.
func (m *member) runScheduled(ctx context.Context, expect raftfsm.Expect, r raftfsm.Restart) error {
	err := m.commit(ctx, raftfsm.SetRestarts{Expect: expect, Drop: []string{m.id}, Message: m.Node.Name + " runs the scheduled restart"})
	if err != nil && slices.ContainsFunc(m.store.State().Restarts, func(r raftfsm.Restart) bool { return r.Owner == m.id }) {
		return err
	} else if err == nil {
		_, err = m.restartMembers(ctx, Order{Names: r.Names, Pending: r.Pending, Rolling: r.Rolling}, func(string) {})
	}
	if err != nil {
		m.note("schedule", "the scheduled restart did not run through: "+err.Error())
	}
	return err
}
