package ha

import (
	"fmt"
	"time"
)

// A logical slot's client may have been sent commits that the new primary never
// got. It asks to go on after them, and would miss whatever is written at the
// same positions. So after a failover, the primary jumps ahead in its WAL before
// any client can write: new ones are turned away, and the standby's are ended.

// maxSkip bounds the jump: clients wait for it, and it takes as much room on every disk.
const maxSkip = 1 << 30

// skipsWAL is true from before such a promotion until the jump.
func (d *decision) skipsWAL() bool {
	p := d.State.Primary
	promoting := !d.Server.Primary && d.Data.Standby || p.ID == d.Self.ID && p.Reserved != 0
	return d.State.Settings.HasLogicalSlots() && d.holding() && !d.takeover.planned && promoting && !d.didForPromotion(JobSkipWAL)
}

func (d *decision) promotionKey() string {
	return fmt.Sprint(d.tenure.Epoch, "/", d.State.Primary.Reserved)
}

func (d *decision) didForPromotion(kind JobKind) bool {
	job := d.Jobs[kind]
	return job.Key == d.promotionKey() && !job.Running && job.Err == ""
}

// evictsClients reports whether the promotion has to wait for that. It does not for long.
func (d *decision) evictsClients() bool {
	if !d.skipsWAL() || !d.Server.Answers || d.didForPromotion(JobEvict) || d.waited("evict", 3*time.Second) {
		return false
	}
	if d.idle(JobEvict, 200*time.Millisecond) {
		d.do(Evict{d.promotionKey()})
	}
	return true
}

// skipWAL reports whether the promoted server has yet to jump.
func (d *decision) skipWAL() bool {
	if !d.skipsWAL() {
		return false
	}
	d.plan.Eager = true
	if err := d.Jobs[JobSkipWAL].Err; err != "" {
		d.warn("%s turns clients away until it can move its WAL on, for the logical slots: %s", d.Self.Name, err)
	}
	if d.idle(JobSkipWAL, 200*time.Millisecond) {
		d.do(SkipWAL{d.promotionKey(), min(d.takeover.sent, d.State.Primary.Position.LSN+maxSkip)})
	}
	return true
}
