package integration

import (
	"syscall"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

func TestQuorumFailoverGoesByTheWALOnDisk(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Settings: lab.Table{"synchronous_mode": "quorum"}})
	primary := c.Nodes[0]
	load := c.StartLoad(primary)
	// One standby has every commit and has replayed the least; the other has replayed all that it has.
	skew := func() (ahead, behind *lab.Node) {
		ahead, behind = c.Except(primary)[1], c.Except(primary)[0]
		ahead.SQL("SELECT pg_wal_replay_pause()")
		load.WaitWrites(primary)
		c.BlockPort(lab.PostgresPort, behind, primary)
		load.WaitWrites(primary)
		return ahead, behind
	}
	takesOver := func(standbys ...*lab.Node) {
		t.Helper()
		successor := load.WaitWrites(standbys...)
		load.CheckPresent(successor, load.Acks())
	}

	// Only the cluster port is cut, so the standbys go on confirming while they elect.
	ahead, behind := skew()
	c.BlockPort(lab.ClusterPort, primary)
	takesOver(ahead, behind)
	// The other may have won by first streaming from it.
	ahead.SQL("SELECT pg_wal_replay_resume() WHERE pg_is_in_recovery()")
	c.Heal()
	primary = settle(c, load)

	// A cold start without the last primary, with the worse standby up first.
	ahead, behind = skew()
	c.PowerOff(c.Nodes...)
	c.Heal()
	behind.PowerOn()
	behind.WaitSQL("SELECT pg_is_in_recovery()")
	ahead.PowerOn()
	takesOver(ahead, behind)
	load.Finish(ahead, behind)
}

func TestSynchronousStandbyTakesOverAfterASecondFaultAndAfterAColdStart(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Settings: synchronous()})
	primary := c.Nodes[0]
	load := c.StartLoad(primary)

	// The successor's server crashes when it is recorded as the primary, and not yet promoted.
	sync, other := standbys(c, primary)
	startup := pidOf(t, sync, "SELECT pid FROM pg_stat_activity WHERE backend_type = 'startup'")
	sync.HaltBefore("Promote")
	primary.PowerOff()
	sync.WaitHalted()
	sync.Signal(syscall.SIGKILL, startup)
	sync.Continue()
	expect(t, "primary", load.WaitWrites(sync, other), sync)
	primary.PowerOn()
	primary = settle(c, load)

	sync, other = standbys(c, primary)
	sync.WaitStatus("it knows that it is synchronous", func(s lab.Status) bool { return withRole(s, syncStandby) == sync.Name })
	c.PowerOff(c.Nodes...)
	sync.PowerOn()
	// Alone, it can be read, and says what is missing.
	sync.WaitSQL("SELECT pg_is_in_recovery()")
	sync.WaitStatus("the last primary is missing", func(s lab.Status) bool {
		return !s.Quorum && !s.Healthy && s.Primary == "" && s.Warns(primary.Name, "not reachable")
	})
	other.PowerOn()
	expect(t, "primary", load.WaitWrites(sync, other), sync)
	load.CheckPresent(sync, load.Acks())
	load.Finish(sync, other)
}
