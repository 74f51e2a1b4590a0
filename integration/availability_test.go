package integration

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

// keepsServing checks that the primary's clients notice nothing for longer than a lease.
func keepsServing(c *lab.Cluster, load *lab.Load, primary *lab.Node, ttl time.Duration) {
	c.Throughout(ttl*3/2, "the primary keeps its connections", func() error { return errors.Join(load.Drops(primary)...) })
	load.WaitWrites(primary)
}

func raftLeader(c *lab.Cluster, observer *lab.Node) *lab.Node {
	return c.Node(observer.WaitStatus("Raft has a leader", func(s lab.Status) bool { return s.RaftLeader != "" }).RaftLeader)
}

func TestLosingAStandbyDropsNoConnection(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, n3 := trio(c)
	load := c.StartLoad(n1)

	n3.PowerOff()
	n2.WaitStatus("n3 is dead", func(s lab.Status) bool {
		return !s.Healthy && !s.Member(n3).Alive && s.Member(n3).State == "unknown"
	})
	n2.Pgha("status", "--check").Exits(1)
	keepsServing(c, load, n1, lab.DefaultTTL)
	n3.PowerOn()
	c.WaitHealthy()

	// A standby that no longer hears the primary cannot depose it while another does.
	c.BlockPort(lab.ClusterPort, n2, n1)
	keepsServing(c, load, n1, 2*lab.DefaultTTL)
	c.Heal()

	expect(t, "primary", c.WaitHealthy(), n1)
	load.Finish()
	load.CheckNoDrops(n1)
	load.CheckPresent(n1, load.Acks())
}

func TestLosingTheRaftLeaderDropsNoConnection(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	primary := c.Nodes[0]
	// The founder holds both roles. A crash of its server moves only one.
	for attempt := 0; raftLeader(c, primary) == primary; attempt++ {
		if attempt == 5 {
			t.Fatal("the Raft leader keeps moving with the primary")
		}
		primary.WaitReplayed()
		crash(primary)
		primary = c.WaitHealthy()
	}
	leader := raftLeader(c, primary)
	load := c.StartLoad(primary)

	leader.PowerOff()
	primary.WaitStatus("Raft has a new leader", func(s lab.Status) bool { return s.RaftLeader != "" && s.RaftLeader != leader.Name })
	keepsServing(c, load, primary, lab.DefaultTTL)

	leader.PowerOn()
	expect(t, "primary", c.WaitHealthy(), primary)
	load.Finish()
	load.CheckNoDrops(primary)
}

func TestRestartingThePrimarysAgentDropsNoConnection(t *testing.T) {
	t.Parallel()
	const ttl = 8 * time.Second // A race build on a busy machine starts slowly.
	c := lab.Start(t, lab.Options{TTL: ttl})
	n1 := c.Nodes[0]
	load := c.StartLoad(n1)
	postmaster := n1.PostmasterPID()

	n1.ReplaceBinary()
	installed, err := os.Stat(n1.Binary)
	must(t, err)
	n1.Signal(syscall.SIGUSR2, n1.AgentPID())
	c.Eventually("the agent runs the new binary", func() error {
		running, err := os.Stat(fmt.Sprintf("/proc/%d/exe", n1.AgentPID()))
		if err == nil && !os.SameFile(running, installed) {
			return errors.New("it runs the old one")
		}
		return err
	})
	keepsServing(c, load, n1, ttl)

	n1.Signal(syscall.SIGKILL, n1.AgentPID())
	n1.WaitAgentExit()
	n1.StartAgent()
	keepsServing(c, load, n1, ttl)

	expect(t, "primary", c.WaitHealthy(), n1)
	expect(t, "postmaster", n1.PostmasterPID(), postmaster)
	expect(t, "failovers", len(n1.Events("failover", nil)), 0)
	load.Finish()
	load.CheckNoDrops(c.Nodes...)
}

func TestClusterHealsAfterGossipHasForgottenItsPeers(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, _ := trio(c)
	load := c.StartLoad(n1)

	c.Partition(n1)
	c.Partition(n2)
	for _, n := range c.Nodes {
		n.WaitStatus("it is alone and without a quorum", func(s lab.Status) bool {
			peers := c.Except(n)
			return !s.Quorum && !s.Healthy && !s.Member(peers[0]).Alive && !s.Member(peers[1]).Alive
		})
	}
	// The fenced primary comes back read-only.
	n1.WaitSQL("SELECT pg_is_in_recovery()")
	// memberlist stops gossiping to a peer 30 s after declaring it dead.
	acks := len(load.Acks())
	c.Throughout(45*time.Second, "nobody takes writes", func() error {
		if late := load.Acks()[acks:]; len(late) > 0 {
			return fmt.Errorf("%s does", late[0].Node)
		}
		return nil
	})

	c.Heal()
	load.WaitWrites(c.WaitHealthy())
	load.Finish()
}
