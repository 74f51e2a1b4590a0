package guard

import (
	"errors"
	"fmt"
	"time"
)

const (
	// The last feed aims for a reset this long after the deadline. None lets it
	// come later than latestReset, which must stay within lease.FenceTime.
	resetAfter  = 60 * time.Millisecond
	latestReset = 100 * time.Millisecond
)

// Watchdog asks that the host be reset if the guard fails to fence.
type Watchdog struct {
	Device string `json:"device"`
	// Timeout is the longest that the device may count, in whole seconds.
	Timeout time.Duration `json:"timeout"`
	// Required makes the guard refuse a deadline that the device does not back.
	Required bool `json:"required,omitempty"`
}

// errTooNear mostly passes with the next deadline. It is reported after tooNearInARow.
var errTooNear = errors.New("acks come so late that the deadline is nearer than the watchdog's timeout: raise ttl")

const tooNearInARow = 10

// watchdog runs the device while there is a deadline, and feeds it only so
// that it runs out with that deadline. Its methods take the time.
type watchdog struct {
	open func(path string) (device, error)

	// device is nil unless it is counting.
	device device
	path   string
	// asked is the timeout that was last asked of it, and timeout the one that it has.
	asked, timeout time.Duration
	fed            time.Duration
}

// try tells whether the device would work. It also stops one that a dead guard has left counting.
func (w *watchdog) try(wanted Watchdog, deadline, now time.Duration) error {
	if w.device == nil {
		defer w.stop()
		return w.back(wanted, Unfenced, now)
	}
	// Setting a timeout feeds it, so there must be time for a feed.
	if err := wanted.check(); err != nil || wanted.Timeout >= w.timeout || now+w.timeout > deadline+latestReset {
		return err
	}
	got := w.device.setTimeout(wanted.Timeout)
	w.timeout, w.fed = w.device.setTimeout(w.asked), now
	return wanted.takes(got)
}

// takes judges the timeout that the device has come up with.
func (wanted Watchdog) takes(got time.Duration) error {
	if got == 0 || got > wanted.Timeout {
		return fmt.Errorf("%s does not take a timeout of %s, which this ttl needs: raise ttl, or use another watchdog", wanted.Device, wanted.Timeout)
	}
	return nil
}

func (wanted Watchdog) check() error {
	if wanted.Timeout < time.Second {
		return errors.New("a watchdog needs a ttl of 1.5 s or more")
	}
	return nil
}

// back has the device count, and run out no later than the deadline.
func (w *watchdog) back(wanted Watchdog, deadline, now time.Duration) (err error) {
	if err := wanted.check(); err != nil {
		return err
	}
	if w.path != wanted.Device {
		w.stop()
	}
	if now+wanted.Timeout > deadline+latestReset {
		// The timeout that it has from a shorter ttl, or its last feed, may still do.
		if w.device == nil || w.fed+w.timeout > deadline+latestReset {
			return errTooNear
		}
		return nil
	}
	if w.device == nil {
		if w.device, err = w.open(wanted.Device); err != nil {
			return err
		}
		w.path = wanted.Device
	}
	if w.asked != wanted.Timeout {
		w.asked, w.timeout, w.fed = wanted.Timeout, w.device.setTimeout(wanted.Timeout), now
	}
	return wanted.takes(w.timeout)
}

// feed does nothing if the reset would then come after the deadline.
func (w *watchdog) feed(deadline, now time.Duration) {
	if w.device != nil && now+w.timeout <= deadline+latestReset && w.device.feed() == nil {
		w.fed = now
	}
}

// fenceLead is how long before a reset the guard fences, which prevents it.
// Finding every process takes a while on a large host.
func fenceLead(timeout time.Duration) time.Duration { return max(timeout/8, 250*time.Millisecond) }

// fenceBy is the deadline, or with a reset to prevent an earlier time.
func (w *watchdog) fenceBy(deadline time.Duration) time.Duration {
	if w.device == nil {
		return deadline
	}
	return min(deadline, w.fed+w.timeout-fenceLead(w.timeout))
}

// due is when the guard has to feed or to fence.
func (w *watchdog) due(deadline, now time.Duration) time.Duration {
	if last := deadline + resetAfter - w.timeout; w.device != nil && now < last {
		return min(last, now+w.timeout/4, w.fenceBy(deadline))
	}
	return w.fenceBy(deadline)
}

func (w *watchdog) stop() {
	if w.device != nil {
		w.device.disarm()
	}
	*w = watchdog{open: w.open}
}

func (g *guard) tryWatchdog(wanted Watchdog) error {
	g.Watchdog = ""
	if g.Adopted && g.watchdog.device == nil {
		return wanted.check() // if it counts, that is for this server, which may be writable
	}
	return g.watchdog.try(wanted, g.Deadline, Now())
}

// armWatchdog puts the watchdog behind a new deadline. An error refuses that deadline.
func (g *guard) armWatchdog(req request) error {
	g.Watchdog = ""
	if req.Watchdog.Device == "" || req.Deadline == Unfenced {
		g.watchdog.stop()
		return nil
	}
	err := g.watchdog.back(req.Watchdog, req.Deadline, Now())
	if g.tooNear++; !errors.Is(err, errTooNear) {
		g.tooNear = 0
	}
	if err != nil && (g.tooNear == 0 || g.tooNear >= tooNearInARow) {
		g.Watchdog = err.Error()
	}
	if err != nil && !req.Watchdog.Required {
		g.watchdog.stop()
		return nil
	}
	return err
}

// tendWatchdog feeds it, or stops it once no server can be writable.
func (g *guard) tendWatchdog() {
	switch {
	case g.watchdog.device == nil:
	case g.Deadline == 0 || g.Deadline == Unfenced:
		g.watchdog.stop()
	case g.Epoch == 0 && g.killed:
		// Its processes only have to exit. That may take a large server longer
		// than the kernel timer allows, which would cost a reset.
		g.watchdog.feed(Unfenced, Now())
		_ = g.timer.set(0)
	default:
		g.watchdog.feed(g.Deadline, Now())
	}
}
