package integration

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

func waitNoQuorum(observer *lab.Node) {
	observer.WaitStatus("there is no quorum", func(s lab.Status) bool { return !s.Quorum })
}

// waitFenced waits until the node's server is back read-only, and checks that nobody takes writes.
func waitFenced(c *lab.Cluster, load *lab.Load, n *lab.Node) {
	n.WaitSQL("SELECT pg_is_in_recovery()")
	commitsBlock(c, load)
}

func TestPrimaryKeepsServingWhileRaftIsBlocked(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, _ := trio(c)
	load := c.StartLoad(n1)

	// The standbys could commit an election, but they still hear the primary.
	c.BlockRaft(n1)
	n2.WaitStatus("the standbys have Raft to themselves", func(s lab.Status) bool { return s.Quorum && s.RaftLeader != "n1" })
	keepsServing(c, load, n1, lab.DefaultTTL)

	c.BlockRaft(n2)
	waitNoQuorum(n2)
	keepsServing(c, load, n1, lab.DefaultTTL)

	c.Heal()
	expect(t, "primary", settle(c, load), n1)
	expect(t, "timeline", timeline(n1), 1)
	load.Finish()
	load.CheckNoDrops(c.Nodes...)
}

func TestPrimaryKeepsServingWhileMostVotersCannotWriteToDisk(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 1, Witnesses: 2})
	n1, w1, w2 := trio(c)
	load := c.StartLoad(n1)
	// The entry is too large for the room that the Raft log has in hand. Whether
	// it commits later does not matter.
	propose := func(letter string) {
		args := []string{"config", "set", "--timeout", "3s"}
		for i := range 30 {
			args = append(args, fmt.Sprintf("postgresql.parameters.lab.padding%d=%s", i, strings.Repeat(letter, 7000)))
		}
		n1.Pgha(args...).Exits(1)
		n1.WaitStatus("a witness cannot write", func(s lab.Status) bool { return !s.Healthy && (s.Warns("w1: ") || !s.Quorum) })
	}

	free1, free2 := w1.FillDisk(), w2.FillDisk()
	propose("a")
	keepsServing(c, load, n1, lab.DefaultTTL)
	free1()
	free2()
	c.WaitHealthy()

	w1.Freeze()
	w2.Freeze()
	propose("b")
	keepsServing(c, load, n1, lab.DefaultTTL)
	w1.Thaw()
	w2.Thaw()

	expect(t, "primary", settle(c, load), n1)
	load.Finish()
	load.CheckNoDrops(n1)
}

func TestWithoutMostVotersThePrimaryNeedsFailsafeModeAndEveryDataMember(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 3, TTL: shortTTL, Settings: lab.Table{"failsafe_mode": false}})
	n1, n2, w1 := trio(c)
	witnesses := c.Except(n1, n2)
	load := c.StartLoad(n1)

	c.PowerOff(witnesses...)
	waitFenced(c, load, n1)
	for _, w := range witnesses {
		w.PowerOn()
	}
	primary := c.WaitHealthy()
	standby := c.Except(primary)[0]

	set(primary, "failsafe_mode=true")
	drops := len(load.Drops(primary))
	c.PowerOff(witnesses...)
	waitNoQuorum(primary)
	c.Throughout(2*shortTTL, "the primary keeps its connections", func() error { return errors.Join(load.Drops(primary)[drops:]...) })
	load.WaitWrites(primary)

	standby.PowerOff()
	waitFenced(c, load, primary)

	// Two of five are still too few to begin again.
	standby.PowerOn()
	standby.WaitSQL("SELECT pg_is_in_recovery()")
	commitsBlock(c, load)
	w1.PowerOn()
	load.WaitWrites()
	load.Finish()
}

func TestPrimaryWithMostDataMembersButFewVotersIsFenced(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Witnesses: 2, TTL: shortTTL})
	n1, n2, n3 := trio(c)
	load := c.StartLoad(n1)

	c.Partition(n1, n2)

	load.WaitWrites(n3)
	n1.WaitSQL("SELECT pg_is_in_recovery()")
	c.Heal()
	expect(t, "primary", c.WaitHealthy(), n3)
	load.Finish()
}

func TestMemberThatThePrimaryHasNotAdmittedCannotLead(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 2, TTL: shortTTL})
	n1, n2, w1 := trio(c)
	createNotes(n1)
	// Leaving keeps the data, so n2 comes back with all that a primary would need.
	n2.Pgha("leave", "--yes").Succeeds()
	waitMembers(w1, 3)
	n1.PowerOff()
	waitPrimaryIs(w1, "")

	// With no primary the command cannot finish.
	n2.Pgha("join", w1.Addr, "--timeout", "3s").Fails()

	c.Throughout(2*shortTTL, "n2 is not promoted", noneWritable(n2))
	w1.Pgha("failover", "--candidate", "n2", "--force", "--yes").Fails("n2")
	n1.PowerOn()
	c.WaitPrimary(n1)
	n2.Pgha("join", w1.Addr).Succeeds()
	checkRejoined(t, c, n1)
}

func TestOneNodeServesAndTwoNeverFailOverByThemselves(t *testing.T) {
	t.Parallel()
	c := lab.New(t, lab.Options{Nodes: 2, TTL: shortTTL, Settings: synchronous()})
	n1, n2 := c.Nodes[0], c.Nodes[1]
	c.Form(n1)
	n1.SQL("CREATE TABLE written_alone ()")
	n2.StartAgent()
	n2.Pgha("join", n1.Addr).Succeeds()
	waitSet(n1, syncStandby, "n2")
	n2.WaitStatus("it asks for a witness", func(s lab.Status) bool { return s.Warns("witness") && !s.Failover.Ready })
	load := c.StartLoad(n1)

	// Raft cannot record that n2 is no longer synchronous.
	n2.PowerOff()
	n1.WaitStatus("it lacks a quorum and a witness", func(s lab.Status) bool { return !s.Quorum && s.Warns("witness") })
	commitsBlock(c, load)
	n2.PowerOn()
	expect(t, "primary", settle(c, load), n1)

	set(n1, "synchronous_mode=off")
	waitSet(n1, syncStandby, "")
	n2.PowerOff()
	keepsServing(c, load, n1, shortTTL)
	n2.PowerOn()
	c.WaitHealthy()

	n1.PowerOff()
	waitNoQuorum(n2)
	c.Throughout(2*shortTTL, "n2 is not promoted", noneWritable(n2))
	n1.PowerOn()
	load.WaitWrites(c.WaitHealthy())
	load.Finish()
}
