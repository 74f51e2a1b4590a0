package agent

import (
	"cmp"
	"sync"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/guard"
	"github.com/pgha/pgha/transport/vip"
)

const (
	// vipPace and vipRest are the shortest and the longest time between two looks at the address.
	vipPace, vipRest = 100 * time.Millisecond, time.Second
	// Announcements come at once, and then at intervals that double up to this.
	vipAnnounceEvery = 30 * time.Second
	// vipExitWait is how long an agent that exits waits for netlink.
	vipExitWait = 3 * time.Second

	never = lease.Instant(guard.Unfenced)
)

// virtualIP keeps the address in line with the guard's deadline. It runs apart
// from the loop and from the keeper: neither waits for netlink, and the address
// stays while the loop waits for a disk. A nil one does nothing.
type virtualIP struct {
	m       *member
	address *vip.Address
	syncNow signal
	done    chan struct{}

	mu    sync.Mutex
	state ha.VIP
	// These are of the last decision. Nothing is done before the first.
	epoch    uint64
	ttl      time.Duration
	unfenced bool

	// The rest belongs to run.
	looked, usable bool
	announceAt     lease.Instant
	announceGap    time.Duration
}

func newVirtualIP(m *member) (*virtualIP, error) {
	if m.Node.VIP.Address == "" {
		return nil, nil
	}
	address, err := vip.New(m.Node.VIP.Address, m.Node.VIP.Interface)
	// Until it has looked, anything may be left of the last agent's.
	state := ha.VIP{Address: m.Node.VIP.Address, Until: never}
	return &virtualIP{m: m, address: address, syncNow: newSignal(), done: make(chan struct{}), state: state}, err
}

// observe must come after the look at the guard; see lifetime.
func (v *virtualIP) observe() ha.VIP {
	if v == nil {
		return ha.VIP{}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.state
}

// follow has the address go by the deadline of an epoch.
func (v *virtualIP) follow(epoch uint64, o ha.Observation) {
	if v == nil {
		return
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.ttl == 0 || epoch != v.epoch || v.state.Until > o.Lease.Until || o.Lease.Tenure.Unfenced != v.unfenced {
		v.syncNow.send()
	}
	v.epoch, v.ttl, v.unfenced = epoch, o.State.Settings.TTL, o.Lease.Tenure.Unfenced
}

func (v *virtualIP) run() {
	defer close(v.done)
	defer v.address.Close()
	var due <-chan time.Time
	for {
		select {
		case <-due:
		case <-v.syncNow:
		case <-v.m.running.Done():
			v.sync() // the last decision may have ended the epoch, or disarmed the guard
			return
		}
		due = time.After(v.sync())
	}
}

// wait returns when run has, or netlink hangs.
func (v *virtualIP) wait() {
	if v != nil {
		select {
		case <-v.done:
		case <-time.After(vipExitWait):
		}
	}
}

// deadline is the guard's, if the address follows it. The caller holds mu.
func (v *virtualIP) deadline() lease.Instant {
	if status, _, _ := v.m.watch.status(); v.epoch != 0 && status.Epoch == v.epoch {
		return lease.Instant(status.Deadline)
	}
	return 0
}

// sync returns when it is due again.
func (v *virtualIP) sync() time.Duration {
	before := v.observe()
	sight, err := v.address.Look()
	if err != nil {
		v.publish(before, before.Held, before.Stuck, err)
		return vipPace
	}
	v.mu.Lock()
	deadline := v.deadline()
	if sight.Left == 0 {
		v.state.Until = 0
	} else if !v.looked || v.state.Until == 0 {
		v.state.Until = ha.VIPInherited(now(), deadline, sight.Left)
	}
	v.mu.Unlock()
	v.looked = true

	held, stuck := sight.Left > 0, sight.Foreign != nil
	if deadline != 0 && !stuck {
		var renewed bool
		renewed, err = v.renew()
		held = held || renewed
	}
	if held && !v.mayStay() {
		if removeErr := v.address.Remove(); removeErr != nil {
			stuck, err = true, removeErr
		} else {
			held = false
			v.setUntil(0)
		}
	}
	unusable := v.address.Usable()
	if sight.Left == 0 || !v.usable && unusable == nil {
		v.announceAt, v.announceGap = 0, 0
	}
	v.usable = unusable == nil
	var unannounced error
	if held && !stuck {
		unannounced = v.announce()
	}
	v.publish(before, held, stuck, cmp.Or(sight.Foreign, err, vip.Permitted(), unusable, unannounced))

	left := deadline.Sub(now())
	if left <= 0 && !held {
		return vipRest
	} else if left <= 0 {
		return vipPace
	}
	pace := min(left/12, vipRest)
	if held {
		pace = min(pace, v.announceAt.Sub(now()))
	}
	return min(max(pace, vipPace), left)
}

// renew reports whether it has added or renewed the address.
func (v *virtualIP) renew() (renewed bool, err error) {
	for range 3 {
		var given time.Duration
		until := v.observe().Until
		err := v.address.Set(func() time.Duration {
			given = v.lifetime()
			return given
		})
		if given == 0 {
			v.setUntil(until)
		}
		if given == 0 || err != nil {
			return renewed, err
		}
		// The kernel counts from when the call reached it, which may be much later.
		v.mu.Lock()
		deadline := v.deadline()
		inTime := ha.VIPInTime(now(), deadline, v.ttl, given)
		if renewed = true; inTime {
			v.state.Until = deadline
		} else {
			v.state.Until = never
		}
		v.mu.Unlock()
		if inTime {
			break
		}
	}
	return renewed, nil
}

// lifetime reads the deadline and notes it in one step. So once the loop has
// seen the guard forget an epoch, no renewal is under way that it does not see.
func (v *virtualIP) lifetime() time.Duration {
	v.mu.Lock()
	defer v.mu.Unlock()
	deadline := v.deadline()
	v.state.Until = max(v.state.Until, deadline)
	return ha.VIPLifetime(now(), deadline, v.ttl)
}

func (v *virtualIP) setUntil(until lease.Instant) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.state.Until = until
}

func (v *virtualIP) mayStay() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return ha.VIPMayStay(now(), v.deadline(), v.state.Until)
}

func (v *virtualIP) announce() error {
	if now() < v.announceAt {
		return nil
	}
	if err := v.address.Announce(); err != nil {
		return err
	}
	v.announceGap = min(max(2*v.announceGap, vipPace), vipAnnounceEvery)
	v.announceAt = now().Add(v.announceGap)
	return nil
}

func (v *virtualIP) publish(before ha.VIP, held, stuck bool, problem error) {
	v.mu.Lock()
	s := &v.state
	if s.Held, s.Stuck, s.Problem = held, stuck, ""; problem != nil {
		s.Problem = problem.Error()
	}
	after := *s
	v.mu.Unlock()

	// A plain renewal is no news to the loop.
	if after.Until == never && before.Until != never || after.Until < before.Until || held != before.Held || after.Problem != before.Problem {
		v.m.wakeup.send()
	}
	switch {
	case held && !before.Held:
		v.m.Log.Info("has the virtual IP", "address", v.address.String())
	case !held && before.Held:
		v.m.Log.Info("no longer has the virtual IP", "address", v.address.String())
	}
	if problem != nil && after.Problem != before.Problem {
		v.m.Log.Warn("the virtual IP does not work here", "error", problem)
	}
}

// dropVIP takes a leftover address from a node that is in no cluster.
func (a *agent) dropVIP() {
	if address, err := vip.New(a.Node.VIP.Address, a.Node.VIP.Interface); err == nil {
		if err := address.Remove(); err != nil {
			a.Log.Warn("the virtual IP does not work here", "error", err)
		}
	}
}
