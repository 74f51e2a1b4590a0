package integration

import (
	"slices"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

// inAWhile returns a time that is still ahead when a command given now has started.
func inAWhile() time.Time { return time.Now().Add(6 * time.Second).Truncate(time.Second) }

func waitNothingScheduled(observer *lab.Node) {
	observer.WaitStatus("nothing is scheduled", func(s lab.Status) bool { return len(s.Scheduled) == 0 })
}

func TestScheduledActionsAreListedSurviveRestartsAndCanBeCancelled(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{TTL: shortTTL})
	_, n2, n3 := trio(c)
	at := time.Now().Add(time.Hour).Truncate(time.Second).In(time.FixedZone("", 2*60*60))
	for _, command := range []string{"switchover", "restart"} {
		n2.Pgha(command, "--at", at.Format("2006-01-02T15:04:05"), "--yes").Exits(2, "zone")
		n2.Pgha(command, "--at", "2001-01-01T00:00:00Z", "--yes").Exits(2)
	}
	listed := func(kind, member string) {
		n3.WaitStatus("a "+kind+" is scheduled", func(s lab.Status) bool {
			return s.Quorum && len(s.Scheduled) == 1 && s.Scheduled[0].Kind == kind && s.Scheduled[0].At.Equal(at) &&
				slices.Contains(s.Scheduled[0].Members, member)
		})
	}

	n2.Pgha("restart", "n3", "--at", at.Format(time.RFC3339), "--yes").Succeeds()
	listed("restart", "n3")
	n3.Pgha("restart", "--cancel", "--yes").Succeeds()
	waitNothingScheduled(n3)

	n2.Pgha("switchover", "--candidate", "n2", "--at", at.Format(time.RFC3339), "--yes").Succeeds()
	c.PowerOff(c.Nodes...)
	for _, n := range c.Nodes {
		n.PowerOn()
	}
	c.WaitHealthy()
	listed("switchover", "n2")
	checkTableFits(t, n3, "switchover")

	n3.Pgha("switchover", "--cancel").Succeeds()
	waitNothingScheduled(n3)
	n3.Pgha("switchover", "--cancel").Succeeds("unchanged")
}

func TestScheduledActionsRunWhenDueButNotInPause(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, n3 := trio(c)
	postmaster := n3.PostmasterPID()

	at := inAWhile()
	n1.Pgha("restart", "n3", "--at", at.Format(time.RFC3339), "--yes").Succeeds()
	n3.WaitGone(postmaster)
	expect(t, "the restart came early", time.Now().Before(at), false)
	waitNothingScheduled(n1)
	c.WaitHealthy()

	at = inAWhile()
	n1.Pgha("switchover", "--candidate", "n2", "--at", at.Format(time.RFC3339), "--yes").Succeeds()
	n1.Pgha("pause").Succeeds()
	n1.Pgha("restart", "n3", "--at", at.Add(time.Hour).Format(time.RFC3339), "--yes").Exits(1, "pause")
	c.Throughout(time.Until(at)+2*time.Second, "n2 is not promoted", noneWritable(n2))
	expect(t, "scheduled actions", len(n1.Status().Scheduled), 1)

	n1.Pgha("resume").Succeeds()
	c.WaitPrimary(n2)
	waitNothingScheduled(n2)
}
