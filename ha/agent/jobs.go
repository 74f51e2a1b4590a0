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
	// done is closed when the last job that replace started has ended.
	done map[ha.JobKind]chan struct{}
}

func newJobs(ctx context.Context, wakeup signal, log *slog.Logger) *jobs {
	return &jobs{
		ctx: ctx, wakeup: wakeup, log: log,
		state: map[ha.JobKind]ha.Job{}, cancels: map[ha.JobKind]context.CancelFunc{}, done: map[ha.JobKind]chan struct{}{},
	}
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
		j.finish(kind, job.Began, work(ctx, func(text string) { j.update(kind, func(job *ha.Job) { job.Progress = text }) }))
		j.wakeup.send()
	}()
}

// replace cancels the job of that kind, and starts work once that one has
// ended. The new job shows at once, under key. Its failure is work's to log.
func (j *jobs) replace(kind ha.JobKind, key string, work func(ctx context.Context) error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.state[kind].Key == key {
		return
	}
	last, done := j.done[kind], make(chan struct{})
	if last != nil {
		j.cancels[kind]()
	}
	ctx, cancel := context.WithCancel(j.ctx)
	j.state[kind], j.cancels[kind], j.done[kind] = ha.Job{Running: true, Began: now(), Key: key}, cancel, done
	go func() {
		defer close(done)
		defer cancel()
		if last != nil {
			<-last
		}
		err := work(ctx)
		j.update(kind, func(job *ha.Job) {
			if job.Key != key {
				return
			}
			if job.Running, job.Ended = false, now(); err != nil {
				job.Err = err.Error()
			}
		})
		j.wakeup.send()
	}()
}

func (j *jobs) update(kind ha.JobKind, change func(*ha.Job)) {
	j.mu.Lock()
	defer j.mu.Unlock()
	job := j.state[kind]
	change(&job)
	j.state[kind] = job
}

// finish records an outcome, and logs a failure unless it repeats the last.
func (j *jobs) finish(kind ha.JobKind, began lease.Instant, err error) {
	var failure string
	if err != nil {
		failure = err.Error()
	}
	var repeated bool
	j.update(kind, func(job *ha.Job) {
		repeated = job.Err == failure
		job.Running, job.Progress, job.Began, job.Ended, job.Err = false, "", began, now(), failure
	})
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
