package integration

import (
	"path/filepath"
	"syscall"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

// crash kills the postmaster, and returns once it takes no more connections.
func crash(n *lab.Node) {
	postmaster := n.PostmasterPID()
	n.Signal(syscall.SIGKILL, postmaster)
	n.WaitGone(postmaster)
}

// outrunStandbys gives the primary a commit that a failover would lose.
func outrunStandbys(c *lab.Cluster, primary *lab.Node) {
	createNotes(primary)
	c.BlockPort(lab.PostgresPort, primary)
	addNote(primary, "unreplicated")
}

func TestCrashedPrimaryFailsOverWhenThatLosesNothing(t *testing.T) {
	t.Parallel()
	// The time-out is too long to be what causes the failover.
	c := lab.Start(t, lab.Options{Settings: lab.Table{"primary_start_timeout": "600s"}})
	n1, n2, n3 := trio(c)
	createNotes(n1)

	crash(n1)

	primary := c.WaitPrimary(n2, n3)
	expect(t, "primary", c.WaitHealthy(), primary)
	expect(t, "notes", notes(primary), "shared")
	primary.WaitEvent("crash", n1)
	expect(t, "rewinds", len(primary.Events("rewind", nil)), 0)
}

func TestCrashedPrimaryRestartsInPlaceUntilItsThirdCrash(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, n3 := trio(c)
	outrunStandbys(c, n1)

	for range 2 {
		crash(n1)
		if primary := c.WaitPrimary(); primary != n1 {
			t.Fatalf("%s was promoted, though it lacks a commit", primary)
		}
		expect(t, "notes", notes(n1), "shared unreplicated")
	}
	crash(n1)
	primary := c.WaitPrimary(n2, n3)

	c.Heal()
	expect(t, "primary", c.WaitHealthy(), primary)
	c.WaitEqual("notes")
}

func TestCrashedPrimaryThatCannotStartFailsOver(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Settings: lab.Table{"primary_start_timeout": "8s"}})
	n1, n2, n3 := trio(c)
	outrunStandbys(c, n1)
	path := filepath.Join(n1.DataDir, "postgresql.conf")
	good := n1.ReadFile(path)
	n1.WriteFile(path, good+"this is a syntax error\n")

	crash(n1)
	primary := c.WaitPrimary(n2, n3)

	n1.WriteFile(path, good)
	c.Heal()
	expect(t, "primary", c.WaitHealthy(), primary)
	c.WaitEqual("notes")
}
