package ha

import (
	"fmt"
	"slices"
	"strings"
)

// Under a quorum rule, no one standby is known to have every commit. But any
// Sync.Overlap of them include one that has a given commit. So a successor is
// safe once it has as much WAL as that many have, provided that they can
// confirm nothing more to the old primary: they first stop their WAL receivers.
// This rests on no clock.

// needsOverlap is true if promoting the member takes other standbys' positions.
func (o *Observation) needsOverlap(id string) bool {
	s := o.State
	return s.Synchronous() && s.Sync.Count > 0 && s.Sync.Overlap() > 1 &&
		id != s.Primary.ID && !s.Lock.Handover.Position.Known() && !s.Forced(id)
}

// missingForOverlap says whom a promotion waits for, given who counts so far.
func (d *decision) missingForOverlap(counts func(id string, r Report) bool) string {
	sync := d.State.Sync
	missing := slices.DeleteFunc(slices.Clone(sync.Standbys), func(id string) bool {
		r, reachable := d.reachable(id)
		return reachable && r.Unfit == "" && counts(id, r)
	})
	short := sync.Overlap() - (len(sync.Standbys) - len(missing))
	switch names := d.State.Names(missing); {
	case short <= 0:
		return ""
	case short == len(names):
		return strings.Join(names, " and ")
	default:
		return fmt.Sprintf("%d of %s", short, strings.Join(names, ", "))
	}
}

// absentForOverlap says whom a promotion would wait for even if every position counted.
func (d *decision) absentForOverlap() string {
	return d.missingForOverlap(func(string, Report) bool { return true })
}

// lacksOverlap is true if enough standbys answer, but the holder does not have their WAL.
func (d *decision) lacksOverlap() bool {
	reached := func(_ string, r Report) bool { return d.Data.Position.Reaches(r.Position) }
	return d.needsOverlap(d.Self.ID) && d.missingForOverlap(reached) != "" && d.absentForOverlap() == ""
}

// awaitOverlap holds the holder's promotion back, and reports whether it does.
func (d *decision) awaitOverlap() bool {
	if !d.needsOverlap(d.Self.ID) {
		return false
	}
	// Its own promotion stops its receiver, and replays all that came until then.
	missing := d.missingForOverlap(func(id string, r Report) bool {
		return id == d.Self.ID || r.Epoch == d.tenure.Epoch && r.Detached && d.Data.Position.Reaches(r.Position)
	})
	if missing != "" {
		d.say("holds the lease, and waits for the final WAL position of %s", missing)
	}
	return missing != ""
}

// detaching is true while this standby must not stream from the recorded primary.
// It follows from the state, and so holds across restarts.
func (d *decision) detaching() bool {
	holder := d.State.Lock.Holder
	return holder != "" && d.needsOverlap(holder) && slices.Contains(d.State.Sync.Standbys, d.Self.ID)
}

// detached is true if a probe begun under this lock found nothing that could receive WAL.
func (d *decision) detached() bool {
	server := d.Server
	return d.detaching() && server.Seen && server.Problem == "" && server.Well > d.epochSeen &&
		(!server.Up || server.Answers && !server.Receiving)
}
