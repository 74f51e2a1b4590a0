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
	client  *guard.Client
	tried   guard.Watchdog
	triedAt lease.Instant
	problem string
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
	wanted, stands := w.under(ttl), recheckWatchdog
	if w.problem != "" || status.Watchdog != "" {
		stands = retryWatchdog
	}
	if w.Mode == config.WatchdogOff || client == w.client && wanted == w.tried && now().Sub(w.triedAt) < stands {
		return
	}
	err := client.TryWatchdog(wanted)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.client, w.tried, w.triedAt, w.problem = client, wanted, now(), ""; err != nil {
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
