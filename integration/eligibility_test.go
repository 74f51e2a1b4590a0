package integration

import (
	"strings"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

// waitNoPrimary waits until observer reports that no node is promoted, and why.
func waitNoPrimary(observer *lab.Node, cause string) {
	observer.WaitStatus("there is no primary because of "+cause, func(s lab.Status) bool {
		return s.Quorum && s.Primary == "" && !s.Failover.Ready && strings.Contains(s.Failover.Reason, cause)
	})
}

func TestFailoverKeepsTheMostWALWhateverThePriority(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Tags: map[string]lab.Table{"n2": {"failover_priority": 10}}})
	n1, n2, n3 := trio(c)
	createNotes(n1)
	c.BlockPort(lab.PostgresPort, n2, n1)
	addNote(n1, "late")
	n1.WaitReplayed(n3)

	n1.PowerOff()

	expect(t, "primary", c.WaitPrimary(), n3)
	n2.WaitStreaming(n3)
	c.WaitEqual("notes", n2, n3)
	expect(t, "notes", notes(n2), "late shared")
}

func TestFailoverPriorityDecidesBetweenEqualStandbys(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Tags: map[string]lab.Table{"n3": {"failover_priority": 10}}})
	n1, _, n3 := trio(c)
	createNotes(n1)
	n1.WaitStatus("n3 is the candidate", func(s lab.Status) bool { return s.Failover.Ready && s.Failover.Candidate == "n3" })

	n1.PowerOff()

	expect(t, "primary", c.WaitPrimary(), n3)
}

func TestNewPrimaryFirstFetchesWALFromAnIneligibleStandby(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Tags: map[string]lab.Table{"n2": {"nofailover": true}}})
	n1, n2, n3 := trio(c)
	createNotes(n1)
	c.BlockPort(lab.PostgresPort, n3, n1)
	addNote(n1, "late")
	n1.WaitReplayed(n2)

	n1.PowerOff()

	expect(t, "primary", c.WaitPrimary(), n3)
	expect(t, "notes", notes(n3), "late shared")
	n2.WaitStreaming(n3)
	expect(t, "rewinds of n2", len(n3.Events("rewind", n2)), 0)
}

func TestLaggingStandbysAreNotPromoted(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, n3 := trio(c)
	createNotes(n1)
	c.BlockPort(lab.PostgresPort, n1)
	fillSegments(n1, 2)
	addNote(n1, "late")
	for _, standby := range []*lab.Node{n2, n3} {
		standby.WaitStatus("it has heard how far behind it is", func(s lab.Status) bool { return s.Member(standby).LagBytes > 1<<20 })
	}

	n1.PowerOff()
	c.Heal()
	waitNoPrimary(n2, "maximum_lag_on_failover")
	staysReadOnly(c, n2, n3)

	// The standbys catch up from n1 at once, and may then lead as well as it.
	n1.PowerOn()
	primary := c.WaitHealthy()
	c.WaitEqual("notes")
	expect(t, "notes", notes(primary), "late shared")
	expect(t, "forks", len(primary.Events("fork", nil)), 0)
}

func TestStandbyTaggedNofailoverIsNeverPromoted(t *testing.T) {
	t.Parallel()
	c := lab.New(t, lab.Options{Nodes: 2, Witnesses: 1, Tags: map[string]lab.Table{"n2": {"nofailover": true}}})
	c.Form(c.Nodes...)
	n1, n2, _ := trio(c)

	n1.PowerOff()
	waitNoPrimary(n2, "nofailover")
	staysReadOnly(c, n2)

	n1.PowerOn()
	expect(t, "primary", c.WaitPrimary(), n1)
	n2.WaitStreaming(n1)
}

func TestStandbyOnAnOlderTimelineIsNotPromoted(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Settings: lab.Table{"maximum_lag_on_failover": 1 << 30}})
	n1, n2, n3 := trio(c)
	createNotes(n1)
	c.BlockPort(lab.PostgresPort, n3)
	addNote(n1, "late")
	n1.WaitReplayed(n2)
	n1.PowerOff()
	expect(t, "primary", c.WaitPrimary(), n2)

	// n1 comes to hold the new timeline, but cannot be promoted either.
	n1.Boot()
	n1.EditConfig("[postgres]", "[tags]\nnofailover = true\n\n[postgres]")
	n1.StartAgent()
	n1.WaitStreaming(n2)
	n3.WaitStatus("only it is on the old timeline", func(s lab.Status) bool {
		return s.Member(n1).Timeline == 2 && s.Member(n3).Timeline == 1
	})

	n2.PowerOff()
	waitNoPrimary(n3, "timeline")
	staysReadOnly(c, n1, n3)
}
