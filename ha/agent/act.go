package agent

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres"
	"github.com/pgha/pgha/raftfsm"
)

const (
	// raftTimeout is how long one attempt at a change through Raft may take.
	raftTimeout = 3 * time.Second
	// recheckFiles is how often the configuration is compared with what it should be.
	recheckFiles = 2 * time.Second
)

// act carries a plan out, and reports whether it ends the run.
func (m *member) act(o ha.Observation, plan ha.Plan) (exit bool) {
	if plan.Setup != nil && o.Server.Up {
		_ = m.configure(o, *plan.Setup) // the failure is recorded, and reported
	}
	for _, action := range plan.Actions {
		switch a := action.(type) {
		case ha.Start:
			m.jobs.finish(ha.JobStart, o.Now, m.start(o, *plan.Setup, a.Writable))
			m.watch.probeNow.send()
		case ha.Stop:
			m.jobs.finish("stop", o.Now, m.watch.guard().Stop(a.Immediate))
		case ha.Forget:
			if m.watch.guard().Forget(a.Epoch) == nil {
				m.wakeup.send()
			}
		case ha.Promote:
			m.jobs.finish("promote", o.Now, m.server.Promote(m.postmaster(), o.Data.History, a.Timeline))
		case ha.Checkpoint:
			m.query(ha.JobCheckpoint, m.server.Checkpoint)
		case ha.Slots:
			m.query(ha.JobSlots, func(ctx context.Context, postmaster int) error {
				return m.server.ChangeSlots(ctx, postmaster, a.Drop, a.Create, a.Advance)
			})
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

// setup is the configuration last written. It belongs to the loop.
type setup struct {
	config    postgres.Config
	checked   lease.Instant
	reloadDue bool
}

func (m *member) configure(o ha.Observation, wanted ha.Setup) (err error) {
	s := &m.setup
	config := postgres.Config{Settings: o.State.Settings, Upstream: source(wanted)}
	if !o.Server.Up || !reflect.DeepEqual(config, s.config) || o.Now.Sub(s.checked) > recheckFiles {
		var changed bool
		changed, err = m.server.Configure(config)
		// The last agent may have died between writing and reloading.
		s.reloadDue = s.reloadDue || changed || s.checked == 0
		s.config, s.checked = config, o.Now
		m.jobs.finish(ha.JobConfigure, o.Now, err)
	}
	if s.reloadDue && (!o.Server.Up || m.server.Reload(m.postmaster())) {
		s.reloadDue = false
	}
	return err
}

func source(setup ha.Setup) postgres.Source {
	return postgres.Source{Host: setup.Upstream.Host, Port: setup.Upstream.Port, Slot: setup.Slot}
}

func (m *member) start(o ha.Observation, setup ha.Setup, writable bool) error {
	if err := m.record.setWork(ha.Work{Stage: ha.StageWhole}); err != nil {
		return err
	}
	if err := m.configure(o, setup); err != nil {
		return err
	}
	command, err := m.server.PrepareStart(o.Data, writable)
	if err != nil {
		return err
	}
	return m.watch.guard().Start(m.server.DataDir(), command)
}
