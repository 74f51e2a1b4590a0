package integration

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

// shortTTL is the lease of tests that wait out several.
const shortTTL = 2 * time.Second

// set changes cluster settings through the node.
func set(n *lab.Node, assignments ...string) {
	n.Pgha(append([]string{"config", "set"}, assignments...)...).Succeeds()
}

// retag replaces the node's tags, and returns once its agent has read them.
func retag(n *lab.Node, tags lab.Table) {
	n.SetTags(tags)
	n.Pgha("reload").Succeeds()
}

func switchTo(candidate *lab.Node) {
	candidate.Pgha("switchover", "--candidate", candidate.Name, "--yes").Succeeds()
}

func stopByHand(n *lab.Node) {
	n.Tool("pg_ctl", "stop", "-D", n.DataDir).Succeeds()
}

func promoteByHand(n *lab.Node) {
	n.Tool("pg_ctl", "promote", "-D", n.DataDir).Succeeds()
}

// timeline returns the timeline that a primary writes on.
func timeline(primary *lab.Node) int {
	n, _ := strconv.ParseInt(primary.SQL("SELECT left(pg_walfile_name(pg_current_wal_lsn()), 8)"), 16, 0)
	return int(n)
}

// waitParameter waits until a PostgreSQL parameter has the value on every node.
func waitParameter(name, value string, nodes ...*lab.Node) {
	for _, n := range nodes {
		n.WaitSQL(fmt.Sprintf("SELECT current_setting('%s') = '%s'", name, value))
	}
}

// noneWritable is a check that all the nodes are down or in recovery.
func noneWritable(nodes ...*lab.Node) func() error {
	return func() error {
		if i := slices.IndexFunc(nodes, (*lab.Node).Writable); i >= 0 {
			return fmt.Errorf("%s is writable", nodes[i])
		}
		return nil
	}
}

// allowFailover gives the nodes time to promote one of them, which they may rightly not do.
func allowFailover(nodes ...*lab.Node) {
	for end := time.Now().Add(3 * shortTTL); time.Now().Before(end) && noneWritable(nodes...)() == nil; {
		time.Sleep(200 * time.Millisecond)
	}
}

// commitsBlock checks that no commit sent from now on is acknowledged for two short leases.
func commitsBlock(c *lab.Cluster, load *lab.Load) {
	since := time.Now()
	c.Throughout(2*shortTTL, "no commit is acknowledged", func() error {
		for _, ack := range load.Acks() {
			if ack.Sent.After(since) {
				return fmt.Errorf("%s acknowledged row %d", ack.Node, ack.ID)
			}
		}
		return nil
	})
}

// settle waits for a healthy cluster that takes writes, checks that it has
// every commit ever acknowledged, and returns its primary.
func settle(c *lab.Cluster, load *lab.Load) *lab.Node {
	c.WaitHealthy()
	load.WaitWrites()
	// A handover that was interrupted may have gone ahead meanwhile.
	primary := c.WaitHealthy()
	load.CheckPresent(primary, load.Acks())
	return primary
}
