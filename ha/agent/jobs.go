package agent

import (
	"context"
	"log/slog"
	"maps"
	"sync"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/lease"
)

// jobs runs long actions beside the loop, one of each kind at a time.
type jobs struct {
	ctx    context.Context
	wakeup signal
	log    *slog.Logger

	mu      sync.Mutex
	state   map[ha.JobKind]ha.Job
	cancels map[ha.JobKind]context.CancelFunc
}

func newJobs(ctx context.Context, wakeup signal, log *slog.Logger) *jobs {
	return &jobs{ctx: ctx, wakeup: wakeup, log: log, state: map[ha.JobKind]ha.Job{}, cancels: map[ha.JobKind]context.CancelFunc{}}
}

// start does nothing if a job of that kind is running.
func (j *jobs) start(kind ha.JobKind, work func(ctx context.Context, progress func(string)) error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	job := j.state[kind]
	if job.Running {
		return
	}
	job.Running, job.Began = true, now()
	ctx, cancel := context.WithCancel(j.ctx)
	j.state[kind], j.cancels[kind] = job, cancel
	go func() {
		defer cancel()
		j.finish(kind, job.Began, work(ctx, func(text string) {
			j.mu.Lock()
			defer j.mu.Unlock()
			running := j.state[kind]
			running.Progress = text
			j.state[kind] = running
		}))
		j.wakeup.send()
	}()
}

// finish records an outcome, and logs a failure unless it repeats the last.
func (j *jobs) finish(kind ha.JobKind, began lease.Instant, err error) {
	job := ha.Job{Began: began, Ended: now()}
	if err != nil {
		job.Err = err.Error()
	}
	j.mu.Lock()
	repeated := j.state[kind].Err == job.Err
	j.state[kind] = job
	j.mu.Unlock()
	if err != nil && !repeated && j.ctx.Err() == nil {
		j.log.Warn("a step failed", "step", kind, "error", err)
	}
}

func (j *jobs) cancel(kind ha.JobKind) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if cancel := j.cancels[kind]; cancel != nil {
		cancel()
	}
}

func (j *jobs) snapshot() map[ha.JobKind]ha.Job {
	j.mu.Lock()
	defer j.mu.Unlock()
	return maps.Clone(j.state)
}
