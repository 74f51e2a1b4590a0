package agent

import (
	"context"
	"errors"
	"fmt"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/postgres"
)

// Each step here is preceded by a durable ha.Stage, so that an agent killed at
// any point leaves a directory that the next one knows not to trust.

func (m *member) rebuild(kind ha.JobKind, work func(context.Context, func(string)) error) {
	m.jobs.start(kind, func(ctx context.Context, progress func(string)) error {
		return m.watch.rebuild(func() error {
			if m.server.Running() {
				return errors.New("a server is running in the data directory")
			}
			return work(ctx, progress)
		})
	})
	m.request.Store(nil)
}

func (m *member) clone(ctx context.Context, o ha.Observation, clone ha.Clone, progress func(string)) error {
	var how string
	aside, err := m.fill(m.server, func() (err error) {
		how, err = m.copyData(ctx, o, clone, progress)
		return err
	})
	if aside != "" {
		m.note("reinit", fmt.Sprintf("%s set its old data aside in %s; remove that when it is no longer needed", o.Self.Name, aside))
	}
	if err == nil {
		m.note("clone", o.Self.Name+" "+how)
	}
	return err
}

// fill has work fill the data directory, and returns where it set aside what
// was there, if anything was.
func (a *agent) fill(server *postgres.Server, work func() error) (aside string, err error) {
	empty, err := server.Empty()
	switch {
	case err != nil:
	case a.record.get().Work.Stage == ha.StageFilling && !server.Whole():
		err = server.Discard()
	case !empty:
		aside, err = server.SetAside()
	}
	if err == nil {
		err = a.record.setWork(ha.Work{Stage: ha.StageFilling})
	}
	if err != nil {
		return aside, err
	}
	if err := work(); err != nil {
		if server.Discard() == nil {
			// From here on, whatever turns up there is the operator's.
			_ = a.record.setWork(ha.Work{Stage: ha.StageNew})
		}
		return aside, err
	}
	if err := server.ReleasePlaces(); err != nil {
		return aside, err
	}
	return aside, a.record.setWork(ha.Work{Stage: ha.StageWhole})
}

func (m *member) rewind(ctx context.Context, o ha.Observation, rewind ha.Rewind, progress func(string)) error {
	work := o.Work
	if work.Stage != ha.StageRecovered {
		progress("saving the forked WAL")
		account, err := m.server.SaveFork(ctx, o.Data, rewind.Fork.LSN)
		if err != nil {
			return fmt.Errorf("cannot save the forked WAL: %w", err)
		}
		m.Log.Warn("forked: " + account)
		m.note("fork", o.Self.Name+" forked: "+account)
		work = ha.Work{Stage: ha.StageRecovered, End: o.Data.Position}
		if err := m.record.setWork(work); err != nil {
			return err
		}
	}
	progress("crash recovery")
	if err := m.server.DropLogicalSlots(o.State.Settings.Slots); err != nil {
		return err
	}
	if err := m.server.FinishRecovery(ctx); err != nil {
		return err
	}
	if err := m.record.setWork(ha.Work{Stage: ha.StageRewinding}); err != nil {
		return err
	}
	progress("comparing")
	err := m.server.Rewind(ctx, source(ha.Setup{Upstream: rewind.From}), work.End, progress)
	if errors.Is(err, postgres.ErrUntouched) {
		return errors.Join(err, m.record.setWork(work))
	} else if err != nil {
		return err
	}
	m.note("rewind", fmt.Sprintf("%s was rewound to %s, to follow %s", o.Self.Name, rewind.Fork, rewind.From.Name))
	return m.record.setWork(ha.Work{Stage: ha.StageWhole})
}
