package agent

import (
	"cmp"
	"context"
	"encoding/json"
	"sync"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres"
	"github.com/pgha/pgha/postgres/guard"
)

// watch keeps up with the local server: through its guard, and through probes
// on a goroutine of their own, since those can hang.
type watch struct {
	m        *member
	probeNow signal
	watchdog watchdog
	// dataDir is held by a probe or a rebuild, so that the guard never takes a
	// rebuild's processes for a server.
	dataDir sync.Mutex

	mu        sync.Mutex
	client    *guard.Client
	guardErr  error
	connected lease.Instant
	// era changes with every guard and every rebuild.
	era      int
	interval time.Duration
	probe    postgres.Probe
	probed   moment
	lastLog  string
	well     lease.Instant
	// probing is when the probe that is under way began, or 0.
	probing lease.Instant
}

// moment is a stretch of time in which the server has not started, stopped or been rebuilt.
type moment struct {
	era, run, postmaster int
	up                   bool
}

func newWatch(m *member) *watch {
	return &watch{m: m, probeNow: newSignal(), watchdog: watchdog{Watchdog: m.Node.Watchdog}, interval: eagerInterval, well: now()}
}

func (w *watch) guard() *guard.Client {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.client
}

// status is false while there is no guard.
func (w *watch) status() (guard.Status, moment, bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.client == nil {
		return guard.Status{}, moment{}, false
	}
	status, ok := w.client.Status()
	return status, moment{w.era, status.Runs, status.Postmaster, status.Up}, ok
}

// connect gets a guard. It has looked for a server before anyone goes by it:
// that of a guard that was killed may still be on its way down.
func (w *watch) connect(rebuilding bool) {
	if rebuilding || w.guardErr != nil && now().Sub(w.connected) < time.Second {
		return
	}
	client, err := guard.Connect(w.m.Node.StateDir, w.m.Guard, func() {
		w.probeNow.send()
		w.m.wakeup.send()
	})
	if err == nil {
		if err = client.Look(w.m.server.DataDir()); err != nil {
			client.Close()
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.guardErr, w.connected = err, now(); err == nil {
		w.client = client
		w.era++
		w.probeNow.send()
	}
}

func (w *watch) observe(o *ha.Observation) {
	if _, _, ok := w.status(); !ok {
		w.connect(o.Jobs[ha.JobClone].Running || o.Jobs[ha.JobRewind].Running)
	}
	status, current, ok := w.status()
	w.mu.Lock()
	defer w.mu.Unlock()
	o.Data, o.Server.Well = w.probe.Data, w.well
	if !ok {
		o.Server.Unguarded = "the guard is gone"
		if w.guardErr != nil {
			o.Server.Unguarded = w.guardErr.Error()
		}
		return
	}

	o.Lease.Ended, o.Lease.Until = status.Ended, lease.Instant(status.Deadline)
	if note := (guardNote{}); status.Epoch != 0 && json.Unmarshal(status.Note, &note) == nil && note.Node == w.m.id {
		o.Lease.Tenure = note.Tenure
	}
	server := &o.Server
	server.Up, server.Stopping, server.Adopted, server.Crash = status.Up, status.Stopping, status.Adopted, status.Crash
	server.NoWatchdog, server.NeedsWatchdog = cmp.Or(w.watchdog.trouble(), status.Watchdog), w.watchdog.Mode == config.WatchdogRequired
	server.Run = current.era<<32 | current.run
	if server.Seen = w.probed == current; !server.Seen {
		return
	}
	if server.Answers = w.probe.Live != nil; server.Answers {
		server.Live = *w.probe.Live
	}
	if w.probe.Problem != nil {
		server.Problem = w.probe.Problem.Error()
	} else if w.probing != 0 && now().Sub(w.probing) > o.State.Settings.TTL/2 {
		// A probe of a hung disk never returns. Left standing, the last one's
		// figures would soon make the standbys look stalled.
		server.Problem = "PostgreSQL or its storage is slow to answer"
	}
	if server.Crash != "" && w.lastLog != "" {
		server.Crash += " (" + w.lastLog + ")"
	}
}

// pace sets the time between probes.
func (w *watch) pace(interval time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if interval < w.interval {
		w.probeNow.send()
	}
	w.interval = interval
}

func (w *watch) run(ctx context.Context) {
	prober := w.m.server.NewProber()
	defer prober.Close()
	for {
		if w.dataDir.TryLock() {
			w.probeOnce(ctx, prober)
			w.dataDir.Unlock()
		}
		w.m.wakeup.send()
		w.mu.Lock()
		interval := w.interval
		w.mu.Unlock()
		select {
		case <-time.After(interval):
		case <-w.probeNow:
		case <-ctx.Done():
			return
		}
	}
}

func (w *watch) probeOnce(ctx context.Context, prober *postgres.Prober) {
	began := now()
	if status, _, ok := w.status(); !ok || !status.Up && w.guard().Look(w.m.server.DataDir()) != nil {
		return
	}
	w.watchdog.check(w.guard(), w.m.store.State().Settings.TTL)
	status, current, _ := w.status()
	w.mu.Lock()
	w.probing = began
	w.mu.Unlock()
	probe := prober.Probe(ctx, status.Postmaster)
	lastLog := ""
	if status.Crash != "" {
		lastLog = w.m.server.LastWords()
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.probe, w.probed, w.lastLog, w.probing = probe, current, lastLog, 0
	if probe.Well {
		w.well = began
	}
}

// rebuild runs work with the data directory to itself, and forgets what was known of it.
func (w *watch) rebuild(work func() error) error {
	w.dataDir.Lock()
	defer w.probeNow.send()
	defer w.dataDir.Unlock()
	err := work()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.era++
	w.probe, w.well = postgres.Probe{}, now()
	return err
}

func (w *watch) close() {
	if client := w.guard(); client != nil {
		client.Close()
	}
}
