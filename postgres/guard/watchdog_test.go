package guard

import (
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/pgha/pgha/ha/lease"
)

// fakeDevice counts on a clock that the test moves. `make test-watchdog` has a real one.
type fakeDevice struct {
	now, least, timeout time.Duration
	// resetAt is 0 while it does not count.
	resetAt time.Duration
	missing bool
}

func (d *fakeDevice) open(string) (device, error) {
	if d.missing {
		return nil, errors.New("no such device")
	}
	d.timeout = time.Minute
	return d, d.feed()
}

func (d *fakeDevice) setTimeout(timeout time.Duration) time.Duration {
	d.timeout = max(timeout, d.least)
	_ = d.feed()
	return d.timeout
}

func (d *fakeDevice) feed() error {
	d.resetAt = d.now + d.timeout
	return nil
}

func (d *fakeDevice) disarm() { d.resetAt = 0 }

// However late the guard wakes and the acks come, the reset is in time for the
// lease. A guard that is punctual fences first, and no sooner than it must.
func TestWatchdogRunsOutWithTheLease(t *testing.T) {
	for seed := range uint64(2000) {
		random := rand.New(rand.NewPCG(seed, 0))
		ttl := 1500*time.Millisecond + time.Duration(random.Int64N(int64(time.Minute)))>>random.IntN(8)
		punctual := seed%2 == 0
		d := &fakeDevice{now: time.Hour}
		w, wanted := watchdog{open: d.open}, Watchdog{Device: "d", Timeout: lease.WatchdogTimeout(ttl), Required: true}
		deadline, renewals := d.now+lease.Span(ttl), random.IntN(30)
		must(t, w.back(wanted, deadline, d.now))
		for nextAck := d.now + lease.Interval(ttl); d.now < w.fenceBy(deadline); {
			wake := w.due(deadline, d.now)
			if renewals > 0 {
				wake = min(wake, nextAck)
			}
			if d.now = max(d.now, wake); !punctual {
				d.now += time.Duration(random.Int64N(int64(ttl / 3)))
			} else if d.now >= d.resetAt {
				t.Fatalf("seed %d: the host was reset under a guard that works", seed)
			}
			w.feed(deadline, d.now)
			if renewals > 0 && d.now >= nextAck {
				if next := nextAck + lease.Span(ttl); w.back(wanted, next, d.now) == nil {
					deadline = next
				}
				renewals, nextAck = renewals-1, nextAck+lease.Interval(ttl)
				w.feed(deadline, d.now)
			}
			if d.resetAt == 0 || d.resetAt >= deadline+lease.FenceTime {
				t.Fatalf("seed %d: the reset is %s after the deadline", seed, d.resetAt-deadline)
			}
		}
		if punctual && (d.now < deadline-fenceLead(wanted.Timeout) || renewals > 0) {
			t.Fatalf("seed %d: ttl %s: fenced %s early", seed, ttl, deadline-d.now)
		}
	}
}

func TestWatchdogModes(t *testing.T) {
	for name, test := range map[string]struct {
		device  fakeDevice
		timeout time.Duration
		lead    time.Duration
		problem string
	}{
		"no device":       {fakeDevice{missing: true}, 2 * time.Second, time.Hour, "no such device"},
		"a coarse device": {fakeDevice{least: 3 * time.Second}, 2 * time.Second, time.Hour, "does not take a timeout of 2s"},
		"a short ttl":     {fakeDevice{}, 0, time.Hour, "1.5 s or more"},
		"a late ack":      {fakeDevice{}, time.Hour, time.Minute, "deadline is nearer"},
	} {
		t.Run(name, func(t *testing.T) {
			g := withWatchdog(t, &test.device)
			arm := request{Op: opArm, Epoch: 1, Deadline: Now() + test.lead, Watchdog: Watchdog{"d", test.timeout, true}}
			refused(t, g.handle(arm), test.problem)
			if g.advance(); g.Epoch != 0 || test.device.resetAt != 0 {
				t.Errorf("required: the epoch is %d, and the reset at %s", g.Epoch, test.device.resetAt)
			}
			arm.Watchdog.Required = false
			must(t, g.handle(arm))
			if g.Epoch != 1 || test.device.resetAt != 0 || (g.Watchdog == "") != (name == "a late ack") {
				t.Errorf("automatic: the status is %+v, and the reset at %s", g.Status, test.device.resetAt)
			}
			for range tooNearInARow {
				must(t, g.handle(arm))
			}
			refused(t, errors.New(g.Watchdog), test.problem)
		})
	}
}

func TestWatchdogCountsOnlyUnderADeadline(t *testing.T) {
	d, wanted := &fakeDevice{}, Watchdog{"d", 30 * time.Second, true}
	g := withWatchdog(t, d)
	for _, step := range []struct {
		request
		counts bool
	}{
		{request{Op: opTry, Watchdog: wanted}, false},
		{request{Op: opArm, Epoch: 1, Deadline: Now() + time.Hour, Watchdog: wanted}, true},
		{request{Op: opTry, Watchdog: wanted}, true},
		{request{Op: opArm, Epoch: 1, Deadline: Unfenced, Watchdog: wanted}, false},
		{request{Op: opArm, Epoch: 1, Deadline: Now() + time.Hour, Watchdog: wanted}, true},
		{request{Op: opForget, Epoch: 1}, false},
	} {
		must(t, g.handle(step.request))
		if g.advance(); (d.resetAt != 0) != step.counts {
			t.Fatalf("after %+v, the reset is at %s", step.request, d.resetAt)
		}
	}
}

func TestTrialOfTheWatchdogNeverStopsOneThatIsNeeded(t *testing.T) {
	d := &fakeDevice{least: 3 * time.Second, resetAt: time.Second}
	g := withWatchdog(t, d)
	g.Adopted = true
	if must(t, g.tryWatchdog(Watchdog{"d", 6 * time.Second, true})); d.resetAt != time.Second {
		t.Error("it was stopped over a dead guard's server")
	}
	g.Adopted = false
	must(t, g.handle(request{Op: opArm, Epoch: 1, Deadline: Now() + time.Hour, Watchdog: Watchdog{"d", time.Minute, true}}))
	must(t, g.tryWatchdog(Watchdog{"d", 3 * time.Second, true}))
	refused(t, g.tryWatchdog(Watchdog{"d", 2 * time.Second, true}), "does not take")
	if d.resetAt != time.Minute {
		t.Errorf("after trials of shorter timeouts, the reset is at %s", d.resetAt)
	}
}

func TestWatchdogIsFedPastTheDeadlineOnlyForAKilledServer(t *testing.T) {
	d := &fakeDevice{}
	g := withWatchdog(t, d)
	must(t, g.watchdog.back(Watchdog{"d", time.Second, true}, Unfenced, Now()))
	g.Deadline, g.killAt, d.now = Now(), 1, time.Hour
	if g.tendWatchdog(); d.resetAt > time.Hour {
		t.Error("it was fed after SIGQUIT alone")
	}
	g.killed = true
	if g.tendWatchdog(); d.resetAt < time.Hour || g.sleep() > time.Second/2 {
		t.Errorf("after SIGKILL the reset is at %s, and the next feed in %s", d.resetAt, g.sleep())
	}
}

func TestWhatIsNoWatchdogIsNotWrittenTo(t *testing.T) {
	_, err := openDevice(t.TempDir() + "/missing")
	refused(t, err, "modprobe softdog")
	for _, path := range []string{t.TempDir(), "/dev/null"} {
		_, err = openDevice(path)
		refused(t, err, "is no watchdog")
	}
}

// withWatchdog is a guard with no server, which therefore signals nobody.
func withWatchdog(t *testing.T, d *fakeDevice) *guard {
	timer, err := newKillTimer()
	must(t, err)
	return &guard{timer: timer, watchdog: watchdog{open: d.open}}
}
