package integration

import (
	"fmt"
	"slices"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

// waitPending waits until observer shows the change as pending on all the nodes.
func waitPending(observer *lab.Node, change lab.Change, nodes ...*lab.Node) {
	observer.WaitStatus(fmt.Sprintf("%+v is pending on %v", change, nodes), func(s lab.Status) bool {
		return !slices.ContainsFunc(nodes, func(n *lab.Node) bool { return !slices.Contains(s.Member(n).PendingRestart, change) })
	})
}

func waitNothingPending(observer *lab.Node) {
	observer.WaitStatus("no restart is pending", func(s lab.Status) bool {
		return !slices.ContainsFunc(s.Members, func(m lab.Member) bool { return len(m.PendingRestart) > 0 })
	})
}

func TestRollingRestartRaisesAndLowersMaxConnectionsWithOneSwitchoverAtMost(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Settings: synchronous(), Parameters: lab.Table{"max_connections": 100}})
	primary := c.Nodes[0]
	load := c.StartLoad(primary)
	primary.Pgha("restart", "--rolling").Exits(2, "--yes")

	for _, change := range []lab.Change{
		{Name: "max_connections", From: "100", To: "150"},
		{Name: "max_connections", From: "150", To: "80"},
	} {
		set(primary, "postgresql.parameters."+change.Name+"="+change.To)
		waitPending(primary, change, c.Nodes...)
		checkTableFits(t, primary, change.Name)
		before := timeline(primary)

		c.Except(primary)[0].Pgha("restart", "--rolling", "--yes").Succeeds()

		for _, n := range c.Nodes {
			expect(t, change.Name+" on "+n.Name, n.SQL("SHOW "+change.Name), change.To)
		}
		primary = settle(c, load)
		waitNothingPending(primary)
		if promotions := timeline(primary) - before; promotions > 1 {
			t.Errorf("%+v took %d promotions", change, promotions)
		}
	}
	load.Finish()
	expect(t, "failovers", len(primary.Events("failover", nil)), 0)
	expect(t, "rewinds", len(primary.Events("rewind", nil)), 0)
}

func TestRestartInPlaceKeepsTheTimelineAndTouchesOnlyThoseAskedFor(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Parameters: lab.Table{"max_files_per_process": 1000}})
	n1, n2, n3 := trio(c)
	load := c.StartLoad(n1)
	n2.Pgha("restart", "--pending", "--yes").Succeeds("unchanged")
	n2.Pgha("restart", "nobody", "--yes").Fails("nobody")

	set(n1, "postgresql.parameters.max_files_per_process=900")
	n2.Pgha("restart", "--yes").Succeeds()
	waitPending(n2, lab.Change{Name: "max_files_per_process", From: "1000", To: "900"}, n1, n3)
	postmaster := n2.PostmasterPID()
	n2.Pgha("restart", "--pending", "--yes").Succeeds()
	waitNothingPending(n2)
	waitParameter("max_files_per_process", "900", c.Nodes...)
	expect(t, "postmaster of n2", n2.PostmasterPID(), postmaster)

	// Standbys cannot replay with less than the primary has, so they restart by themselves.
	set(n1, "postgresql.parameters.max_connections=150")
	n2.Pgha("restart", "n1", "--yes").Succeeds()
	waitParameter("max_connections", "150", c.Nodes...)

	expect(t, "primary", settle(c, load), n1)
	expect(t, "timeline", timeline(n1), 1)
	load.Finish()
}
