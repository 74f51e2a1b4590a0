package agent

import (
	"context"
	"errors"

	"github.com/pgha/pgha/ha"
)

// serveRequest is `pgha rewind`, `reinit` or `restart`, on the member that it
// names. job is the one that shows that the request has been taken up.
func (m *member) serveRequest(request ha.Request, job ha.JobKind) func(context.Context, Order, func(string)) (Outcome, error) {
	return func(ctx context.Context, order Order, progress func(string)) (Outcome, error) {
		name, since := m.Node.Name, now()
		var needed bool
		err := m.check(ctx, func(v view) (err error) {
			needed, err = ha.CheckRequest(v.Observation, v.report, request)
			return err
		})
		switch {
		case err != nil:
			return Outcome{}, err
		case !needed:
			return unchanged("%s has not forked", name)
		case order.DryRun && request == ha.RequestRewind:
			return changed("%s will save its forked WAL, and undo the changes that the primary does not have", name)
		case order.DryRun:
			return changed("%s will set its data aside, and clone the primary's", name)
		}

		// A repeated command joins the job that is running.
		if running := m.jobs.snapshot()[job]; running.Running {
			since = running.Began
		} else if !m.request.CompareAndSwap(nil, &request) {
			return Outcome{}, errors.New("another rewind, reinit or restart of that member is about to begin")
		}
		defer m.request.CompareAndSwap(&request, nil)
		m.wakeup.send()
		err = m.await(ctx, progress, func(v view) (string, error) {
			if j := v.Jobs[job]; j.Began < since || j.Running && !order.NoWait {
				return v.doing(), nil
			}
			return "", nil
		})
		if err != nil || order.NoWait {
			return Outcome{true, name + " has begun its " + string(request)}, err
		}
		if request != ha.RequestRestart {
			return Outcome{true, name + " streams again"}, m.awaitSettled(ctx, since, progress)
		}
		m.note("restart", "PostgreSQL on "+name+" was restarted")
		return Outcome{true, name + " restarted"}, m.await(ctx, progress, func(v view) (string, error) { return ha.RestartPending(v.Observation, v.report) })
	}
}
