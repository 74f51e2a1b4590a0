package ha

const (
	// A disk is full once another WAL segment does not fit.
	fullBelow = 16 << 20
	// A successor needs more than that, so that the role does not go round
	// between disks that are about as full.
	roomToLead = 4 * fullBelow

	// cannotStore is why a member is unfit whose state_dir takes no writes.
	cannotStore = "cannot take part in Raft"
)

// freeBelow scales the limit down for a small file system.
func (o *Observation) freeBelow(limit int64) bool {
	return o.Data.Free < min(limit, o.Data.Total/20)
}

// lacksRoom is true of a member that should not be the primary for want of
// space. The last primary may still come back: where every disk is full, it is
// the one place where tables can be dropped.
func (d *decision) lacksRoom() bool {
	if d.State.Primary.ID == d.Self.ID {
		return d.freeBelow(fullBelow) && d.memberState() == StateRunning
	}
	return d.freeBelow(roomToLead)
}

// yieldsToRoom is true once the holder's disk has been full for too long, and
// another member could take over. PostgreSQL need not crash on a full disk: while
// it has WAL files to reuse, it only fails the statements.
func (d *decision) yieldsToRoom() bool {
	if !d.freeBelow(fullBelow) || !d.waited("full disk", ProbeTimeout(d.State.Settings)) {
		return false
	}
	// With state_dir on the same disk, this member cannot tell whether Raft has
	// a quorum. So it counts the voters that could store a new epoch.
	electorate, able := d.State.Lock.Electorate, 0
	for _, id := range electorate.Voters {
		if r, reachable := d.reachable(id); reachable && r.Unfit != cannotStore {
			able++
		}
	}
	return able >= electorate.Majority() && len(d.field(d.Self.ID).eligible) > 0
}
