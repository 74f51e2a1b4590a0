package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/raftfsm"
)

// stallLimit is how long a command waits for something that shows no progress.
const stallLimit = 60 * time.Second

// poll calls done until it says so, or fails.
func poll(ctx context.Context, done func() (bool, error)) error {
	for {
		if ok, err := done(); ok || err != nil {
			return err
		}
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// await shows what pending says until it says nothing. It gives up when that
// and the local server have both stood still for stallLimit.
func (m *member) await(ctx context.Context, progress func(string), pending func(view) (string, error)) error {
	var last string
	var since lease.Instant
	return poll(ctx, func() (bool, error) {
		v := m.view()
		text, err := pending(v)
		if text == "" || err != nil {
			return true, err
		}
		progress(text)
		busy := slices.Contains([]ha.MemberState{ha.StateCloning, ha.StateRewinding, ha.StateStarting}, v.report.State)
		if text != last || busy {
			last, since = text, v.Now
		}
		if m.running.Err() != nil {
			return false, errors.New("the agent stopped")
		} else if v.Now.Sub(since) > stallLimit {
			return false, fmt.Errorf("no progress for %s, though the agent keeps trying: %s", stallLimit, text)
		}
		return false, nil
	})
}

// failedSince returns the error of a job that began after since.
func (v view) failedSince(since lease.Instant, kinds ...ha.JobKind) error {
	for _, kind := range kinds {
		if job := v.Jobs[kind]; !job.Running && job.Err != "" && job.Began >= since {
			return fmt.Errorf("the %s failed, and the agent will try again: %s", kind, job.Err)
		}
	}
	return nil
}

// doing is this member's reason, or a stand-in before its first.
func (v view) doing() string { return cmp.Or(v.report.Reason, "starting") }

// awaitSettled waits until this member does its part, and votes.
func (m *member) awaitSettled(ctx context.Context, since lease.Instant, progress func(string)) error {
	return m.await(ctx, progress, func(v view) (string, error) {
		switch {
		case !v.Self.Witness && !v.report.Follows() && (!v.report.Serving || !v.State.Lock.Served):
			return v.doing(), v.failedSince(since, ha.JobClone, ha.JobRewind, ha.JobStart)
		case !slices.Contains(v.State.Lock.Electorate.Voters, m.id):
			return "waits to become a voter", nil
		}
		return "", nil
	})
}

// commit proposes an operator's change.
func (m *member) commit(ctx context.Context, command raftfsm.Command) error {
	ctx, cancel := context.WithTimeout(ctx, 2*raftTimeout)
	defer cancel()
	return m.store.Propose(ctx, command)
}

// check runs a refusal against fresh views for a moment: just after a start or
// a change, reports are still on their way.
func (m *member) check(ctx context.Context, refusal func(view) error) (err error) {
	ctx, cancel := context.WithTimeout(ctx, min(m.store.State().Settings.TTL, 3*time.Second))
	defer cancel()
	_ = poll(ctx, func() (bool, error) {
		err = refusal(m.view())
		return err == nil, nil
	})
	return err
}

// change commits the command that plan makes of a view, and plans again if the
// state has moved on. A nil command means nothing to do.
func (m *member) change(ctx context.Context, plan func(view) (raftfsm.Command, error)) (wrote bool, err error) {
	for {
		var command raftfsm.Command
		if err := m.catchUp(ctx); err != nil {
			return false, err
		}
		err := m.check(ctx, func(v view) (err error) {
			command, err = plan(v)
			return err
		})
		if err != nil || command == nil {
			return wrote, err
		}
		// A conflict may be this very command, landed by an earlier attempt.
		wrote = true
		if err := m.commit(ctx, command); !errors.Is(err, raftfsm.ErrConflict) {
			return true, err
		}
	}
}

// catchUp waits until the view shows all that this member has stored.
func (m *member) catchUp(ctx context.Context) error {
	index := m.store.State().Index
	return poll(ctx, func() (bool, error) { return m.view().State.Index >= index, m.running.Err() })
}

// awaitMembers waits until every reachable member with data has seen the
// current state and is done, and returns the names of the others.
func (m *member) awaitMembers(ctx context.Context, progress func(string), done func(view, raftfsm.Member, ha.Report) bool) (away []string, err error) {
	index := m.store.State().Index
	err = m.await(ctx, progress, func(v view) (string, error) {
		members, _ := v.State.DataMembers(nil)
		away = nil
		for _, member := range members {
			if r, reachable := v.reportOf(member.ID); !reachable {
				away = append(away, member.Name)
			} else if r.Index < index || !done(v, member, r) {
				return "waiting for " + member.Name, nil
			}
		}
		return "", nil
	})
	return away, err
}

func (v view) reportOf(id string) (ha.Report, bool) { return v.ReportOf(id, v.report) }

func (v view) expect() raftfsm.Expect {
	return raftfsm.Expect{Revision: v.State.Revision, From: v.Self.ID}
}
