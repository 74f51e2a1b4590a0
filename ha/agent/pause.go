package agent

import (
	"context"
	"strings"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/raftfsm"
)

// setPause is `pgha pause` or `pgha resume`.
func setPause(paused bool) memberCommand[Outcome] {
	return func(m *member, ctx context.Context, order Order, progress func(string)) (Outcome, error) {
		wrote, err := m.change(ctx, func(v view) (raftfsm.Command, error) {
			if v.State.Paused == paused {
				return nil, nil
			}
			if err := ha.CheckResume(v.Observation, v.report); err != nil && !paused {
				return nil, err
			} else if order.DryRun {
				return nil, nil
			}
			return raftfsm.SetPause{Expect: v.expect(), Paused: paused}, nil
		})
		outcome := Outcome{wrote, "the cluster is not paused, and pgha manages PostgreSQL"}
		if paused {
			outcome.Message = "the cluster is paused: nothing fails over, and no server is fenced, until `pgha resume`"
		}
		if err != nil || order.NoWait || order.DryRun {
			return outcome, err
		}
		away, err := m.awaitMembers(ctx, progress, func(v view, member raftfsm.Member, r ha.Report) bool {
			return v.State.IsUnfenced(member.ID) == paused && r.HandsOff == paused
		})
		if len(away) > 0 {
			outcome.Message += "; not reachable, and so not told yet: " + strings.Join(away, ", ")
		}
		return outcome, err
	}
}
