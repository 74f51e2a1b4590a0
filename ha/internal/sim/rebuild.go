package sim

import (
	"errors"
	"slices"

	"github.com/pgha/pgha/ha"
)

var errNoSource = errors.New("cannot reach the source")

func (a *agent) rebuild(kind ha.JobKind, work func(done func(error))) {
	a.request = ""
	a.job(kind, func(done func(error)) {
		if a.h.server != nil {
			done(errors.New("a server is running in the data directory"))
			return
		}
		work(func(err error) {
			a.era++
			a.probe, a.well = probe{}, a.h.now()
			a.probeIn(0)
			done(err)
		})
	})
}

// steps runs each in turn, with time for a fault in between, until one fails.
func (a *agent) steps(owner *process, done func(error), steps ...func() error) {
	h := a.h
	a.w.schedule(owner, h.hang(h.dataDisk)+a.w.takes(100*ms), func() {
		err := errDiskFull
		if !h.full(h.dataDisk) {
			err = steps[0]()
		}
		if err != nil || len(steps) == 1 {
			done(err)
			return
		}
		a.steps(owner, done, steps[1:]...)
		a.w.step(h)
	})
}

// source returns a check that the server of a host is still the one that a copy began with.
func (a *agent) source(name string) (from *host, check func() error) {
	from = a.w.hostNamed(name)
	s := from.server
	return from, func() error {
		if s == nil || !s.answers() || !a.w.linked(a.h, from, replication) {
			return errNoSource
		}
		return nil
	}
}

// copyFrom makes the data a copy that becomes consistent at the source's present position.
func (d *dataDir) copyFrom(source *dataDir) {
	*d = dataDir{
		log: slices.Clone(source.log[:source.synced]), synced: source.synced, needs: source.synced, checkpoint: source.checkpoint,
		conf: d.conf, inRecovery: true, standbySignal: true,
	}
	d.learn(source.history())
}

func (a *agent) clone(clone ha.Clone, done func(error)) {
	h, w := a.h, a.w
	from, check := a.source(clone.Upstream.Host)
	a.cloning = &process{}
	finish := func(err error) {
		if a.cloning = nil; err != nil && h.work.Stage == ha.StageFilling && h.data.torn {
			h.data, h.work = dataDir{}, ha.Work{}
		}
		done(err)
	}
	a.cancelClone = func() {
		if a.cloning != nil {
			a.cloning.dead = true
			finish(errors.New("cancelled"))
		}
	}
	a.steps(a.cloning, finish,
		func() error {
			if h.work.Stage != ha.StageFilling || !h.data.torn {
				w.setAside(h.data.log)
			}
			w.checkErased(h, h.data.log)
			h.data, h.work = dataDir{torn: true}, ha.Work{Stage: ha.StageFilling}
			return check()
		},
		func() error {
			err := check()
			if err == nil {
				h.data.copyFrom(&from.data)
			}
			return err
		},
		func() error {
			h.work = ha.Work{Stage: ha.StageWhole}
			return nil
		})
}

func (a *agent) rewind(o *ha.Observation, rewind ha.Rewind, done func(error)) {
	h, w, d := a.h, a.w, &a.h.data
	from, check := a.source(rewind.From.Host)
	a.steps(&a.process, done,
		func() error {
			if o.Work.Stage != ha.StageRecovered {
				end := min(int(o.Data.Position.LSN/recordSize), len(d.log))
				w.setAside(d.log[min(int(rewind.Fork.LSN/recordSize), end):end])
				h.work = ha.Work{Stage: ha.StageRecovered, End: o.Data.Position}
			}
			return nil
		},
		func() error { // crash recovery
			if !d.clean {
				h.writeCheckpoint()
				d.clean, d.inRecovery, d.needs = true, false, 0
			}
			d.makeStandby()
			return nil
		},
		func() error {
			if err := check(); err != nil {
				return err
			}
			// pg_rewind takes the source's timeline from its last checkpoint.
			if from.data.history().UpTo(from.data.checkpoint.Timeline).Contains(d.position()) {
				return errors.New("pg_rewind sees no fork")
			}
			w.checkErased(h, d.log[shared(d.log, from.data.log):])
			h.work, *d = ha.Work{Stage: ha.StageRewinding}, dataDir{torn: true}
			return nil
		},
		func() error {
			err := check()
			if err == nil {
				d.copyFrom(&from.data)
				h.work = ha.Work{Stage: ha.StageWhole}
				w.Rewinds++
			}
			return err
		})
}
