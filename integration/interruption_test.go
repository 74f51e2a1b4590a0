package integration

import (
	"syscall"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

// A provocation sets off a procedure, and has the node that carries it out halt
// before the step. It returns that node, and what to do once it is back.
type provocation func(c *lab.Cluster, primary *lab.Node, step string) (victim *lab.Node, after func())

// interruptAtEachStep loses the host, and on another cluster the agent, before each of the steps.
func interruptAtEachStep(t *testing.T, steps []string, beforePowerLoss, beforeKill provocation) {
	for name, test := range map[string]struct {
		ttl       time.Duration
		provoke   provocation
		interrupt func(*lab.Cluster, *lab.Node)
	}{
		"power loss": {shortTTL, beforePowerLoss, func(c *lab.Cluster, n *lab.Node) {
			n.PowerOff()
			allowFailover(c.Except(n)...)
			n.Boot()
		}},
		// The longer lease lets the new agent find the server as the old one left it.
		"agent killed": {2 * shortTTL, beforeKill, func(_ *lab.Cluster, n *lab.Node) {
			n.Signal(syscall.SIGKILL, n.AgentPID())
			n.WaitAgentExit()
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := lab.Start(t, lab.Options{TTL: test.ttl, Settings: synchronous()})
			primary := c.Nodes[0]
			load := c.StartLoad(primary)
			for _, step := range steps {
				victim, after := test.provoke(c, primary, step)
				victim.WaitHalted()

				test.interrupt(c, victim)
				victim.ClearHalt()
				victim.StartAgent()

				after()
				primary = settle(c, load)
				load.CheckOneWriter()
				if t.Failed() {
					t.Fatalf("%s was interrupted before %s", victim, step)
				}
			}
			load.Finish()
		})
	}
}

// beginSwitchover asks through a node that is not interrupted. The command's
// outcome depends on where the interruption falls, so wait ignores it.
func beginSwitchover(through, candidate *lab.Node) (wait func()) {
	command := through.BeginPgha("switchover", "--candidate", candidate.Name, "--yes", "--no-wait")
	return func() { command.Wait() }
}

func TestInterruptedChangeOfTheSynchronousSetLosesNothing(t *testing.T) {
	t.Parallel()
	swap := func(c *lab.Cluster, primary *lab.Node, step string) (*lab.Node, func()) {
		sync, _ := standbys(c, primary)
		primary.HaltBefore(step)
		hangUpWithTags(sync, lab.Table{"nosync": true})
		return primary, func() {
			c.WaitHealthy()
			retag(sync, nil)
		}
	}
	interruptAtEachStep(t, []string{"Require", "Configure", "Barrier", "Confirm"}, swap, swap)
}

func TestInterruptedSwitchoverLosesNothing(t *testing.T) {
	t.Parallel()
	handOver := func(c *lab.Cluster, primary *lab.Node, step string) (*lab.Node, func()) {
		// The harder case: the candidate is not the standby that has every commit.
		sync, other := standbys(c, primary)
		primary.HaltBefore(step)
		return primary, beginSwitchover(sync, other)
	}
	interruptAtEachStep(t, []string{"Checkpoint", "Stop", "Forget", "Release"}, handOver, handOver)
}

func TestInterruptedPromotionLosesNothing(t *testing.T) {
	t.Parallel()
	afterSwitchover := func(c *lab.Cluster, primary *lab.Node, step string) (*lab.Node, func()) {
		sync, other := standbys(c, primary)
		other.HaltBefore(step)
		return other, beginSwitchover(sync, other)
	}
	afterCrash := func(c *lab.Cluster, primary *lab.Node, step string) (*lab.Node, func()) {
		sync, _ := standbys(c, primary)
		sync.HaltBefore(step)
		crash(primary)
		return sync, func() {}
	}
	interruptAtEachStep(t, []string{"TakeLock", "Hold", "Reserve", "Promote", "Serve"}, afterCrash, afterSwitchover)
}
