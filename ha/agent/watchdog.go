package agent

import (
	"fmt"
	"sync"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/guard"
)

// How long the outcome of a trial of the watchdog stands.
const (
	retryWatchdog   = 2 * time.Second
	recheckWatchdog = time.Minute
)

// watchdog knows whether the host's watchdog works. The guard runs the device.
type watchdog struct {
	config.Watchdog

	mu      sync.Mutex
	tried   trial
	triedAt lease.Instant
	problem string
}

// trial is what an outcome holds for. A guard does not touch the device while it has an adopted server.
type trial struct {
	client  *guard.Client
	wanted  guard.Watchdog
	adopted bool
}

func (w *watchdog) under(ttl time.Duration) guard.Watchdog {
	return guard.Watchdog{Device: w.Device, Timeout: lease.WatchdogTimeout(ttl), Required: w.Mode == config.WatchdogRequired}
}

// wanted is what the guard should back a deadline with, if anything.
func (w *watchdog) wanted(ttl time.Duration) guard.Watchdog {
	if w.Mode == config.WatchdogRequired || w.Mode == config.WatchdogAutomatic && w.trouble() == "" {
		return w.under(ttl)
	}
	return guard.Watchdog{}
}

func (w *watchdog) trouble() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.problem
}

// check has the guard try the device, if that is due. One goroutine calls it.
func (w *watchdog) check(client *guard.Client, ttl time.Duration) {
	status, _ := client.Status()
	this, stands := trial{client, w.under(ttl), status.Adopted}, recheckWatchdog
	if w.problem != "" || status.Watchdog != "" {
		stands = retryWatchdog
	}
	if w.Mode == config.WatchdogOff || this == w.tried && now().Sub(w.triedAt) < stands {
		return
	}
	err := client.TryWatchdog(this.wanted)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.tried, w.triedAt, w.problem = this, now(), ""; err != nil {
		w.problem = err.Error()
	}
}

// allows refuses a ttl under which this member could no longer be the primary.
func (w *watchdog) allows(client *guard.Client, ttl time.Duration) error {
	if w.Mode != config.WatchdogRequired || client == nil || w.trouble() != "" {
		return nil
	}
	if err := client.TryWatchdog(w.under(ttl)); err != nil {
		return fmt.Errorf("requires a watchdog, and %w", err)
	}
	return nil
}
