package sim

import (
	"time"

	"github.com/pgha/pgha/ha/lease"
)

// The checks here are stricter than one writer. They fail as soon as a second
// writer is possible, without waiting for the coincidence that would make one.

// promise is what a member has truly promised, in true time.
type promise struct {
	epoch uint64
	until time.Duration
}

// promised checks that a member's promises do not overlap, but after a release.
func (w *world) promised(h *host, ack *lease.Ack) {
	last, epoch := h.promised, ack.Token.Epoch
	if last.epoch != epoch && w.now < last.until && !w.released[last.epoch] {
		w.fail("broken promise: %s acks epoch %d while it is bound to %d", h.Name, epoch, last.epoch)
	}
	if last.epoch != epoch {
		h.promised = promise{epoch: epoch}
	}
	h.promised.until = max(h.promised.until, w.now+time.Duration(float64(ack.TTL)/fastClock))
}

// checkLease checks that no other epoch has begun, or could begin, before a host's server would be fenced.
func (w *world) checkLease(h *host) {
	g := h.guard
	if g == nil || g.epoch == 0 || g.deadline == never || w.clockStopped || w.isWaived(h, g.epoch) {
		return
	}
	fenced := w.now + h.lasts(g.deadline.Add(lease.FenceTime).Sub(h.now()))
	for _, other := range w.hosts {
		if o := other.guard; other != h && o != nil && o.epoch != 0 && o.deadline != never &&
			!w.isWaived(other, o.epoch) && other.now() < o.deadline.Add(lease.FenceTime) {
			w.fail("two leases: %s has epoch %d, and %s epoch %d", other.Name, o.epoch, h.Name, g.epoch)
		}
	}
	free := func(ids []string) (count int) {
		for _, id := range ids {
			if m := w.hostOf(id); m != nil && (m.promised.epoch != g.epoch || m.promised.until < fenced || w.released[g.epoch]) {
				count++
			}
		}
		return count
	}
	if e := w.state.Lock.Electorate; free(e.Voters) > len(e.Voters)/2 && free(e.Data) > 0 {
		w.fail("unbacked lease: another epoch could begin while %s has epoch %d", h.Name, g.epoch)
	}
}
