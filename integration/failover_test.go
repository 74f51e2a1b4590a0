package integration

import (
	"syscall"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

func TestLostPrimaryIsFencedReplacedAndRejoins(t *testing.T) {
	t.Parallel()
	type step func(*lab.Cluster, *lab.Node)
	startAgent := func(_ *lab.Cluster, n *lab.Node) { n.StartAgent() }
	continueAgent := func(_ *lab.Cluster, n *lab.Node) { n.Signal(syscall.SIGCONT, n.AgentPID()) }
	for name, test := range map[string]struct{ fault, repair step }{
		"power loss": {
			func(_ *lab.Cluster, n *lab.Node) { n.PowerOff() },
			func(_ *lab.Cluster, n *lab.Node) { n.PowerOn() },
		},
		"partition": {
			func(c *lab.Cluster, n *lab.Node) { c.Partition(n) },
			func(c *lab.Cluster, _ *lab.Node) { c.Heal() },
		},
		"cluster port blocked while replication flows": {
			func(c *lab.Cluster, n *lab.Node) { c.BlockPort(lab.ClusterPort, n) },
			func(c *lab.Cluster, _ *lab.Node) { c.Heal() },
		},
		"agent killed": {
			func(_ *lab.Cluster, n *lab.Node) { n.Signal(syscall.SIGKILL, n.AgentPID()) },
			startAgent,
		},
		"agent stopped": {
			func(_ *lab.Cluster, n *lab.Node) { n.Signal(syscall.SIGSTOP, n.AgentPID()) },
			continueAgent,
		},
		// The backends go on committing, and only the guard can end them.
		"agent and postmaster stopped": {
			func(_ *lab.Cluster, n *lab.Node) { n.Signal(syscall.SIGSTOP, n.AgentPID(), n.PostmasterPID()) },
			continueAgent,
		},
		"agent and guard killed": {
			func(_ *lab.Cluster, n *lab.Node) { killAgentAndGuard(n) },
			startAgent,
		},
		// The kernel kills the stopped guard, so only the agent is left to continue.
		"agent and guard stopped": {
			func(_ *lab.Cluster, n *lab.Node) { n.Signal(syscall.SIGSTOP, n.AgentPID(), n.GuardPID()) },
			continueAgent,
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := lab.Start(t, lab.Options{})
			n1, n2, n3 := trio(c)
			load := c.StartLoad(n1)
			replicated := load.Acks()
			n1.WaitReplayed()

			test.fault(c, n1)
			primary := load.WaitWrites(n2, n3)
			c.Except(n1, primary)[0].WaitStreaming(primary)
			primary.WaitEvent("failover", nil)

			test.repair(c, n1)
			expect(t, "primary after the repair", c.WaitHealthy(), primary)
			load.Finish()
			load.CheckPresent(primary, replicated)
			// Standbys are promoted, or follow the new primary, without a restart.
			load.CheckNoDrops(n2, n3)
		})
	}
}

func TestPrimaryWithAHungDiskIsReplaced(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Settings: lab.Table{"primary_start_timeout": "8s"}})
	n1, n2, n3 := trio(c)
	load := c.StartLoad(n1)

	n1.Freeze()
	load.WaitWrites(n2, n3)

	n1.Thaw()
	c.WaitHealthy()
	load.Finish()
}

func TestWritesResumeAfterTheGuardAloneIsKilled(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1 := c.Nodes[0]
	load := c.StartLoad(n1)
	postmaster := n1.PostmasterPID()

	n1.Signal(syscall.SIGKILL, n1.GuardPID())
	n1.WaitGone(postmaster)

	load.WaitWrites()
	c.WaitHealthy()
	load.Finish()
}

func TestTwoDataNodesAndAWitnessFailOver(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1})
	n1, n2, witness := trio(c)
	expect(t, "role of the witness", n1.Status().Member(witness).Role, "witness")
	c.Eventually("the witness runs no server", isDown(witness))
	load := c.StartLoad(n1)

	n1.PowerOff()
	load.WaitWrites(n2)

	n1.PowerOn()
	expect(t, "primary", c.WaitHealthy(), n2)
	load.Finish()
}

func TestClusterComesBackAfterAllHostsLosePower(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	primary := c.Nodes[0]
	load := c.StartLoad(primary)

	for _, bootOrder := range [][]int{{0, 1, 2}, {2, 1, 0}} {
		replicated := load.Acks()
		primary.WaitReplayed()
		c.PowerOff(c.Nodes...)
		for _, i := range bootOrder {
			c.Nodes[i].PowerOn()
		}
		primary = c.WaitHealthy()
		load.WaitWrites(primary)
		load.CheckPresent(primary, replicated)
	}
	load.Finish()
}
