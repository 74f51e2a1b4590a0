package integration

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

func waitMembers(observer *lab.Node, count int) {
	observer.WaitStatus("the members have changed", func(s lab.Status) bool { return len(s.Members) == count })
}

func TestPrimaryHandsOverWithoutLossBeforeItGoes(t *testing.T) {
	t.Parallel()
	for name, depart := range map[string]func(*testing.T, *lab.Node){
		"SIGTERM": stopAgent,
		"leave":   func(_ *testing.T, n *lab.Node) { n.Pgha("leave", "--yes").Succeeds() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := lab.Start(t, lab.Options{})
			n1, n2, n3 := trio(c)
			load := c.StartLoad(n1)

			depart(t, n1)

			primary := load.WaitWrites(n2, n3)
			c.Eventually("the old primary's server is down", isDown(n1))
			load.Finish(n2, n3)
			load.CheckPresent(primary, load.Acks())
			primary.WaitEvent("switchover", nil)
			expect(t, "failovers", len(primary.Events("failover", nil)), 0)
		})
	}
}

func TestStandbyLeavesWithItsDataAndJoinsAgain(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, n3 := trio(c)
	load := c.StartLoad(n1)
	n3.Pgha("leave").Exits(2, "--yes")
	n3.Pgha("leave", "nobody", "--yes").Succeeds("unchanged")

	n3.Pgha("leave", "--yes").Succeeds()

	waitMembers(n1, 2)
	waitMembers(n3, 0)
	n2.WaitEvent("leave", n3)
	c.Eventually("its server is down", isDown(n3))
	_, err := os.Stat(filepath.Join(n3.DataDir, "global", "pg_control"))
	must(t, err)

	n3.Pgha("join", n2.Addr).Succeeds()
	expect(t, "primary", c.WaitHealthy(), n1)
	load.Finish()
	load.CheckNoDrops(n1)
}

func TestDeadNodeCanBeRemovedButNotTheQuorum(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, n3 := trio(c)
	n3.PowerOff()
	for _, n := range []*lab.Node{n1, n2} {
		n.WaitStatus("n3 is dead", func(s lab.Status) bool { return s.Quorum && !s.Member(n3).Alive })
	}

	n1.Pgha("leave", "n2", "--yes").Exits(1, "quorum")
	n2.Pgha("leave", "n3", "--yes").Succeeds()

	waitMembers(n1, 2)
	n2.Pgha("leave", "n3", "--yes").Succeeds("unchanged")
	for _, n := range []*lab.Node{n1, n2} {
		n.WaitSQL("SELECT count(*) = 1 FROM " + memberSlots)
	}

	n3.PowerOn()
	waitMembers(n3, 0)
	c.Eventually("the removed node stops its server", isDown(n3))
	c.Throughout(lab.DefaultTTL, "the server stays down", isDown(n3))
	expect(t, "members", len(n1.Status().Members), 2)
	expect(t, "primary", c.WaitPrimary(), n1)
}
