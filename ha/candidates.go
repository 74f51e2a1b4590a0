package ha

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/wal"
)

// field is the members with data, as candidates for the lock.
type field struct {
	// eligible is best first.
	eligible []contact
	// barred holds a sentence for each of the others.
	barred []string
	// target is the primary's last known position.
	target wal.Position
}

func (f field) whyNone() string {
	if len(f.barred) == 0 {
		return "there is no other member with data"
	}
	return strings.Join(f.barred, "; ")
}

// field ranks every member with data but for one. All members rank alike, as
// far as they have had the same reports.
func (d *decision) field(except string) field {
	f := field{target: d.lastKnownPosition()}
	for _, m := range d.State.Members {
		if m.Witness || m.ID == except {
			continue
		}
		report, reachable := d.reachable(m.ID)
		c, bar := contact{m, report}, "is not reachable"
		if reachable {
			bar = d.bar(c, f.target)
		}
		if bar == "" {
			f.eligible = append(f.eligible, c)
		} else {
			f.barred = append(f.barred, m.Name+" "+bar)
		}
	}
	lock := d.State.Lock
	slices.SortStableFunc(f.eligible, func(a, b contact) int {
		prefer := func(has func(contact) bool) int { return compareBool(has(b), has(a)) }
		return cmp.Or(
			prefer(func(c contact) bool { return !slices.Contains(lock.PassedOver, c.ID) }),
			prefer(func(c contact) bool { return c.ID == lock.Handover.Candidate }),
			b.Position.Compare(a.Position),
			cmp.Compare(d.missingSlots(a), d.missingSlots(b)),
			cmp.Compare(b.Tags.FailoverPriority, a.Tags.FailoverPriority),
			prefer(func(c contact) bool { return c.ID == d.State.Primary.ID }),
		)
	})
	return f
}

func compareBool(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

// successor is who would take the lock if this member released it now.
func (d *decision) successor() (contact, bool) {
	if f := d.field(d.Self.ID); d.quorum() && len(f.eligible) > 0 {
		return f.eligible[0], true
	}
	return contact{}, false
}

// bar says why a reachable member may not take the lock automatically.
func (d *decision) bar(c contact, target wal.Position) string {
	settings, history := d.State.Settings, d.State.Primary.History
	timeline := c.Position.Timeline
	switch {
	case c.Stopping:
		return "is shutting down"
	case c.Unfit != "":
		return c.Unfit
	case d.State.Forced(c.ID):
		return ""
	case c.Vetoed != "":
		return c.Vetoed
	case c.ID == d.State.Primary.ID && d.State.Primary.Reserved != 0:
		// Its record may have landed late, after it had streamed on. It makes a new one.
	case !history.Has(timeline) && timeline != d.State.Primary.Reserved:
		return fmt.Sprintf("is on timeline %d, which the cluster has abandoned", timeline)
	}
	if err := d.State.MayLead(c.ID, c.Position); err != nil {
		return err.Error()
	}
	// A timeline that only its dead primary ever had does not count: the
	// cluster can carry on from the one before.
	superseded := timeline < d.sharedTimeline()
	lag := d.lag(c.Position, target)
	if _, live := d.livePrimary(); live {
		lag = c.Lag // reports of a moving position are too far apart in time to compare
	}
	switch {
	case superseded && !d.accepted(c.Position):
		return "has forked, and must be rewound first"
	case superseded && settings.CheckTimeline && !d.State.Synchronous():
		return fmt.Sprintf("is still on timeline %d (check_timeline)", timeline)
	case c.ID == d.State.Primary.ID:
		return ""
	case c.Leaving:
		return "is leaving"
	case c.Tags.NoFailover:
		return "is tagged nofailover"
	case d.needsOverlap(c.ID):
		if missing := d.absentForOverlap(); missing != "" {
			return "may lack commits that only " + missing + " has"
		}
	case lag > settings.MaximumLagOnFailover && !d.State.Synchronous():
		return tooFarBehind(lag)
	}
	return ""
}

func tooFarBehind(lag int64) string {
	return fmt.Sprintf("is %s behind, more than maximum_lag_on_failover", config.FormatSize(lag))
}

// accepted reports whether all the WAL up to p is part of the cluster's history.
func (o *Observation) accepted(p wal.Position) bool {
	return o.State.Primary.History.Contains(p) || p.Known() && p.Timeline == o.State.Primary.Reserved
}

// lag is how much of the WAL up to target a member at p lacks. What it has
// beyond a fork does not count.
func (o *Observation) lag(p, target wal.Position) int64 {
	if end, ended := o.State.Primary.History.End(p.Timeline); ended {
		p.LSN = min(p.LSN, end)
	}
	return p.LSN.Behind(target.LSN)
}

// sharedTimeline is the newest accepted timeline that a standby has been on.
func (d *decision) sharedTimeline() uint32 {
	shared := d.State.Primary.Shared
	for _, m := range d.State.Members {
		if r, ok := d.reachable(m.ID); ok && m.ID != d.State.Primary.ID && d.accepted(r.Position) {
			shared = max(shared, r.Position.Timeline)
		}
	}
	return shared
}

// lastKnownPosition is the furthest that anybody knows the primary to have got.
func (d *decision) lastKnownPosition() wal.Position {
	known := d.State.Primary.Position
	for _, m := range d.State.Members {
		r, _ := d.reachable(m.ID)
		for _, p := range []wal.Position{r.Beat, r.Position} {
			if d.accepted(p) {
				known = wal.Later(known, p)
			}
		}
	}
	return known
}
