package ha

import (
	"fmt"
	"time"

	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// A logical slot's client may have been sent commits that the new primary never
// got. It asks to go on after them, and would miss whatever is written at the
// same positions. So after a failover, the primary jumps ahead in its WAL before
// any client can write: new ones are turned away, and the standby's are ended.
// ahead.go keeps such a client within that jump, and closed.go stops one that is beyond it.

// roomToSkip bounds the jump: clients wait for it, it fills the disks, and every slot holds it.
func (d *decision) roomToSkip() wal.LSN {
	room := min(1<<30, d.Data.Free/4)
	if d.Server.SlotCap > 0 {
		room = min(room, d.Server.SlotCap/4)
	}
	return wal.LSN(room)
}

// skipsWAL is true from before such a promotion until the jump is on record.
func (d *decision) skipsWAL() bool {
	p := d.State.Primary
	promoting := !d.Server.Primary && d.Data.Standby || p.ID == d.Self.ID && p.Reserved != 0
	return d.State.Settings.HasLogicalSlots() && d.holding() && !d.takeover.whole && promoting && (p.ID != d.Self.ID || !p.Jumped)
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
	if d.didForPromotion(JobSkipWAL) {
		d.say("holds the lease, and turns clients away until a quorum has recorded where its writes begin")
		d.propose(raftfsm.NoteJump{History: d.Data.History, To: d.Jobs[JobSkipWAL].LSN, Close: d.slotsToClose()})
		return true
	}
	if err := d.Jobs[JobSkipWAL].Err; err != "" {
		d.warn("%s turns clients away until it can move its WAL on, for the logical slots: %s", d.Self.Name, err)
	}
	if d.idle(JobSkipWAL, 200*time.Millisecond) {
		past := min(d.takeover.sent+d.margin(), d.State.Primary.Position.LSN+d.roomToSkip())
		if past < d.takeover.sent && d.Jobs[JobSkipWAL].Key != d.promotionKey() {
			d.do(Note{"slot", fmt.Sprintf("%s cannot jump as far as %s, which the last primary had reached: "+
				"status will tell if a logical slot's client has got beyond %s, and what to do", d.Self.Name, d.takeover.sent, past)})
		}
		d.do(SkipWAL{d.promotionKey(), past})
	}
	return true
}
