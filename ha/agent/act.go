package agent

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/agent/internal/script"
	"github.com/pgha/pgha/raftfsm"
)

// raftTimeout is how long one attempt at a change through Raft may take.
const raftTimeout = 3 * time.Second

// act carries a plan out, and reports whether it ends the run.
func (m *member) act(o ha.Observation, plan ha.Plan) (exit bool) {
	if plan.Setup != nil && o.Server.Up {
		_ = m.configure(o, *plan.Setup) // the failure is recorded, and reported
	}
	for _, action := range plan.Actions {
		m.reach(stepOf(action))
		switch a := action.(type) {
		case ha.Start:
			m.jobs.finish(ha.JobStart, o.Now, m.start(o, *plan.Setup, a))
			m.watch.probeNow.send()
		case ha.Stop:
			m.jobs.finish("stop", o.Now, m.watch.guard().Stop(a.Immediate))
		case ha.Disconnect:
			m.jobs.finish("disconnect", o.Now, m.server.Disconnect(m.running, m.postmaster(), a.Names, a.Slots))
		case ha.Forget:
			if m.watch.guard().Forget(a.Epoch) == nil {
				m.wakeup.send()
			}
		case ha.Promote:
			m.jobs.finish("promote", o.Now, m.server.Promote(m.postmaster(), o.Data.History, a.Timeline))
		case ha.Checkpoint:
			m.query(ha.JobCheckpoint, m.server.Checkpoint)
		case ha.Barrier:
			m.query(ha.JobBarrier, func(ctx context.Context, postmaster int) error {
				lsn, err := m.server.Barrier(ctx, postmaster, a.SyncNames, a.Checkpoint)
				m.jobs.update(ha.JobBarrier, func(job *ha.Job) { job.Key, job.LSN = a.Key, lsn })
				return err
			})
		case ha.Accept:
			m.request.Store(nil)
			m.wakeup.send()
		case ha.RunRestart:
			expect := raftfsm.Expect{Revision: o.State.Revision, From: m.id}
			m.jobs.start(ha.JobSchedule, func(ctx context.Context, _ func(string)) error { return m.runScheduled(ctx, expect, a.Restart) })
		case ha.Slots:
			m.query(ha.JobSlots, func(ctx context.Context, postmaster int) error {
				return m.server.ChangeSlots(ctx, postmaster, a.Drop, a.Create, a.Advance)
			})
		case ha.PermanentSlots:
			m.query(ha.JobPermanent, func(ctx context.Context, postmaster int) error { return m.keepPermanentSlots(ctx, postmaster, o, a) })
		case ha.Evict:
			m.keyedQuery(ha.JobEvict, a.Key, m.server.Evict)
		case ha.SkipWAL:
			m.keyedQuery(ha.JobSkipWAL, a.Key, func(ctx context.Context, postmaster int) error {
				end, err := m.server.SkipWAL(ctx, postmaster, o.Data.History, a.Past)
				m.jobs.update(ha.JobSkipWAL, func(job *ha.Job) { job.LSN = end })
				return err
			})
		case ha.Occupy:
			m.keyedQuery(ha.JobOccupy, a.Key, func(ctx context.Context, postmaster int) error { return m.occupy(ctx, postmaster, a) })
		case ha.MendArchive:
			m.query(ha.JobArchive, func(ctx context.Context, postmaster int) error { return m.mendArchive(ctx, postmaster, o, a) })
		case ha.Clone:
			m.rebuild(ha.JobClone, func(ctx context.Context, progress func(string)) error { return m.clone(ctx, o, a, progress) })
		case ha.Rewind:
			m.rebuild(ha.JobRewind, func(ctx context.Context, progress func(string)) error { return m.rewind(ctx, o, a, progress) })
		case ha.CancelClone:
			m.jobs.cancel(ha.JobClone)
		case ha.Propose:
			m.throughRaft(ha.JobPropose, func(ctx context.Context) error { return m.store.Propose(ctx, a.Command) })
		case ha.AddPeer:
			m.throughRaft(ha.JobVoters, func(ctx context.Context) error { return m.store.AddPeer(ctx, a.Node, a.Voter) })
		case ha.RemovePeer:
			m.throughRaft(ha.JobVoters, func(ctx context.Context) error { return m.store.RemovePeer(ctx, a.ID) })
		case ha.HandLeadership:
			m.throughRaft(ha.JobVoters, func(ctx context.Context) error { return m.store.HandLeadership(ctx, a.To) })
		case ha.RunHook:
			m.runHook(o.Hooks[a.Name], a)
		case ha.EndHook:
			m.jobs.cancel(a.Lane)
		case ha.Note:
			m.note(a.Kind, a.Message)
		case ha.Exit:
			exit = true
		default:
			panic(fmt.Sprintf("no way to carry out %T", action))
		}
	}
	return exit
}

func (m *member) runHook(hook config.Hook, call ha.RunHook) {
	log, node := m.Log.With("hook", string(call.Name)), m.Node
	run := script.Script{
		Words: slices.Concat(hook.Command, call.Args), Timeout: hook.Timeout,
		Env: append([]string{
			"PGHA_HOOK=" + string(call.Name), "PGHA_NAME=" + node.Name, "PGHA_CLUSTER=" + node.Cluster, "PGHA_CONFIG=" + node.Path,
		}, call.Env...),
		Line: func(line string) { log.Info("a hook says", "output", line) },
	}
	m.jobs.replace(call.Lane, call.Key, func(ctx context.Context) error {
		// The operator's own words stay out of the log: they may hold a password.
		log.Info("a hook begins", "arguments", strings.Join(call.Args, " "))
		began := time.Now()
		err := run.Run(ctx)
		switch took := time.Since(began).Round(time.Millisecond); {
		case err == nil:
			log.Info("a hook succeeded", "took", took)
		case ctx.Err() != nil:
			log.Info("a hook was ended, as it is out of date", "took", took)
		default:
			log.Warn("a hook failed", "took", took, "error", err)
		}
		return err
	})
}

func (m *member) postmaster() int {
	status, _, _ := m.watch.status()
	return status.Postmaster
}

func (m *member) query(kind ha.JobKind, work func(ctx context.Context, postmaster int) error) {
	m.jobs.start(kind, func(ctx context.Context, _ func(string)) error {
		defer m.watch.probeNow.send()
		return work(ctx, m.postmaster())
	})
}

func (m *member) keyedQuery(kind ha.JobKind, key string, work func(ctx context.Context, postmaster int) error) {
	m.query(kind, func(ctx context.Context, postmaster int) error {
		m.jobs.update(kind, func(job *ha.Job) { job.Key = key })
		return work(ctx, postmaster)
	})
}

func (m *member) throughRaft(kind ha.JobKind, change func(context.Context) error) {
	m.jobs.start(kind, func(ctx context.Context, _ func(string)) error {
		ctx, cancel := context.WithTimeout(ctx, raftTimeout)
		defer cancel()
		if err := change(ctx); !errors.Is(err, raftfsm.ErrConflict) {
			return err
		}
		return nil // the next decision sees the newer state
	})
}

// stepOf names an action, for reach.
func stepOf(action ha.Action) string {
	var step any = action
	if propose, ok := action.(ha.Propose); ok {
		if step = propose.Command; reflect.TypeOf(step) == reflect.TypeFor[raftfsm.Promote]() {
			return "Reserve"
		}
	}
	return reflect.TypeOf(step).Name()
}
