package ha

import "time"

// rewindGrace is how long a stopping agent lets a rewind run on, since an
// interrupted one costs a full clone.
const rewindGrace = 30 * time.Second

// shutDown stops the server of an agent that is stopping, or whose node is no
// longer a member.
func (d *decision) shutDown() {
	cause := "the agent is stopping"
	if d.Removed {
		cause = "this node is no longer a member of the cluster"
	}
	switch {
	case d.Jobs[JobClone].Running:
		d.do(CancelClone{})
	case d.Jobs[JobRewind].Running && !d.waited("rewind", rewindGrace):
		d.say("finishes the rewind first: %s", cause)
	case d.foreign():
		d.exitIfAsked()
	case !d.Removed && !d.released():
	case !d.stop(false):
		d.say("stops PostgreSQL: %s", cause)
	case d.successionPending() && !d.waited("succession", d.ttl()+2*time.Second):
		d.plan.Eager = true
	default:
		d.exitIfAsked()
	}
}

// successionPending is true while this member's release, or the start of the
// successor that it named, may still need its vote.
func (d *decision) successionPending() bool {
	r, lock := d.resignation, d.State.Lock
	// Raft may be between two leaders, as when this member has just passed that role on.
	if r.epoch == 0 || !d.quorum() && d.reachableVoters("") < lock.Electorate.Majority() {
		return false
	}
	_, live := d.livePrimary()
	return lock.Epoch == r.epoch && lock.Holder != "" || r.release.Handover.Planned && !live
}

// exitIfAsked lets a Raft leader pass that role on first, to spare the others an election.
func (d *decision) exitIfAsked() {
	if _, ok := d.nextRaftLeader(); ok && d.Stopping && !d.waited("raft handover", time.Second) {
		return
	}
	if (d.Stopping || d.Removed) && !d.awaitFarewell() {
		d.do(Exit{})
	}
}
