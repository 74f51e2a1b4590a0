package ha

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pgha/pgha/ha/lease"
)

// The virtual IP follows the guard's deadline, and the kernel takes it away when
// no agent does. Its lifetime is cut so that it is gone by the time that the
// fence is done. Where even the shortest is too long for that, the successor
// waits out the rest, unless the holder removed it and then released the lock.
const (
	// vipCall is how long a lifetime may take to reach the kernel.
	vipCall = 50 * time.Millisecond
	// vipLag is how long an address may outlive its lifetime. The kernel's timer
	// for that runs at most once a second, and is coarse itself.
	vipLag = vipCall + 1100*time.Millisecond
	// vipRemnant is how long one may stay that has the shortest lifetime.
	vipRemnant = time.Second + vipLag
	// vipLongest is short enough for the kernel's timers, which get coarser with distance.
	vipLongest = 10 * time.Second
	// vipInPause stands for ever. A permanent address would pass for the operator's.
	vipInPause = 10 * 365 * 24 * time.Hour
)

// VIP is the virtual IP on this host.
type VIP struct {
	// Address is as in the node file, and empty if there is none.
	Address string
	// Held is true while pgha has the address on the interface.
	Held bool
	// Until is the deadline that the address was given its lifetime under, or is
	// being given it. It is 0 only if the address is known to be gone.
	Until lease.Instant
	// Stuck is true while the host has the address, and pgha cannot take it away.
	Stuck   bool
	Problem string
}

// vipReserve is how much must be left of a lease for the address to be renewed.
func vipReserve(ttl time.Duration) time.Duration {
	return min(lease.Span(ttl)*2/3, vipRemnant-lease.FenceTime)
}

// VIPLifetime is the lifetime to give the address now, under the guard's
// deadline. It is 0 if it must not be renewed.
func VIPLifetime(now, deadline lease.Instant, ttl time.Duration) time.Duration {
	switch left := deadline.Sub(now); {
	case left > vipInPause+vipLag:
		return vipInPause
	case left < vipReserve(ttl):
		return 0
	default:
		return min(max((left+lease.FenceTime-vipLag).Truncate(time.Second), time.Second), vipLongest)
	}
}

// VIPInTime reports whether a lifetime that the kernel has just confirmed still
// fits. If not, the address must be renewed or removed at once.
func VIPInTime(now, deadline lease.Instant, ttl, lifetime time.Duration) bool {
	return lifetime <= VIPLifetime(now.Add(-vipCall), deadline, ttl)
}

// VIPMayStay reports whether an address that is not renewed may run out by
// itself. It was last renewed under the deadline until.
func VIPMayStay(now, deadline, until lease.Instant) bool { return now < deadline && until <= deadline }

// VIPInherited is VIP.Until for an address that the last agent left with that
// much of its lifetime. Unless that was in pause, it went by the same guard.
func VIPInherited(now, deadline lease.Instant, left time.Duration) lease.Instant {
	if left > vipLongest {
		return now.Add(left)
	}
	return max(deadline, now)
}

// vipWithinLease is true if the address cannot outlast what the guard enforces.
// Without a lease, that means that it is gone.
func (o *Observation) vipWithinLease() bool { return o.VIP.Until <= o.Lease.Until }

// VIPMemory is what DecideVIP leaves for its next call. With the zero one, it waits longest.
type VIPMemory struct {
	// epoch is the last one seen in the lock, and granted the last in which this member took the address.
	epoch, granted uint64
	// clear is when no earlier epoch can have left the address anywhere. It is 0
	// until epoch is known to have begun.
	clear lease.Instant
	// holder is about the holder of epoch. last is about the one before, and
	// lastClear was clear then; they are set only if that was known.
	holder, last settingsSeen
	lastClear    lease.Instant
}

// settingsSeen says since when a member has gone by a version of the settings, and so by its ttl.
type settingsSeen struct {
	version uint64
	since   lease.Instant
}

// Epoch is the one whose deadline the address follows on this host, or 0.
func (m VIPMemory) Epoch() uint64 { return m.granted }

// DecideVIP adds the virtual IP to what Decide has planned.
func DecideVIP(o Observation, plan Plan, memory VIPMemory) (Plan, VIPMemory) {
	d := &decision{Observation: o, plan: plan, own: plan.Report}
	d.own.VIP, d.own.KeepsVIP, d.own.Warnings = o.VIP.Address, o.VIP.Stuck, slices.Clone(d.own.Warnings)
	if o.VIP.Address != "" {
		d.trackVIP(&memory)
		d.takeVIP(&memory)
		d.warnOfVIP()
		// `pgha pause` returns only once the address would outlast the agent.
		if o.VIP.Held && o.VIP.Problem == "" && o.VIP.Until < o.Lease.Until {
			d.own.HandsOff = false
		}
	}
	d.own.Warnings = d.own.Warnings[:min(len(d.own.Warnings), maxWarnings)]
	d.plan.Report = d.own
	return d.plan, memory
}

// trackVIP works out when the earlier holders are rid of the address. Every
// member does, since any may be the next.
func (d *decision) trackVIP(m *VIPMemory) {
	lock := d.State.Lock
	if lock.Epoch != m.epoch {
		next := VIPMemory{epoch: lock.Epoch, granted: m.granted}
		switch {
		case lock.Epoch == 1:
			next.clear = d.Now
		case lock.Epoch != m.epoch+1 || m.clear == 0:
		case lock.Released == m.epoch:
			next.clear = m.clear
		default:
			next.last, next.lastClear = m.holder, m.clear
		}
		*m = next
	}
	if r, ok := d.reachable(lock.Holder); ok && r.Epoch == lock.Epoch && r.Settings > m.holder.version {
		m.holder = settingsSeen{r.Settings, d.Now}
	}
	if m.clear != 0 || !lock.Served && d.Lease.Tenure.Epoch != lock.Epoch {
		return
	}
	// The epoch has begun, so every earlier deadline is at least FenceTime ago.
	// A holder that may have gone by another ttl may have renewed up to its last moment.
	wait := vipRemnant
	if m.last.version == d.State.SettingsVersion {
		wait = max(vipRemnant-lease.FenceTime-vipReserve(d.ttl()), m.last.since.Add(vipRemnant).Sub(d.Now))
	}
	m.clear = max(m.lastClear, d.Now.Add(wait+wait/20)) // clocks' rates differ
}

// takeVIP gives a holder the address once it takes writes, and for the rest of
// its epoch. The guard keeps that for the next agent, which then waits for nothing.
func (d *decision) takeVIP(m *VIPMemory) {
	hold, kept := d.plan.Hold, d.Lease.Tenure
	switch {
	case kept.VIP:
		m.granted = kept.Epoch
	case hold == nil || m.granted == hold.Epoch || !d.own.Serving:
	case d.vipOwner() != "":
		d.warn("%s does not take the virtual IP while the host of %s has it", d.Self.Name, d.vipOwner())
	case m.clear != 0 && d.passed(m.clear):
		m.granted = hold.Epoch
	}
	if hold != nil && m.granted == hold.Epoch {
		d.plan.Hold = new(*hold)
		d.plan.Hold.VIP = true
	}
}

// vipOwner names another member whose host has the address for good.
func (d *decision) vipOwner() string {
	prefix, _ := netip.ParsePrefix(d.VIP.Address)
	for _, m := range d.State.Members {
		r, _ := d.reachable(m.ID)
		address, _ := netip.ParseAddrPort(m.Address)
		if m.ID != d.Self.ID && (r.KeepsVIP && r.VIP == d.VIP.Address || address.Addr() == prefix.Addr()) {
			return m.Name
		}
	}
	return ""
}

func (d *decision) warnOfVIP() {
	if d.VIP.Problem != "" {
		d.warn("%s: virtual IP: %s", d.Self.Name, d.VIP.Problem)
	}
	// The primary speaks for all, unless it has no [vip] itself.
	primary, _ := d.livePrimary()
	for _, other := range d.others() {
		if other.VIP == d.VIP.Address || !d.own.Serving && (other.ID != primary.ID || other.VIP != "") {
			continue
		}
		has := "none"
		if other.VIP != "" {
			has = other.VIP
		}
		d.warn("%s has the virtual IP %s, and %s has %s: give them the same [vip]", d.Self.Name, d.VIP.Address, other.Name, has)
	}
}
