package integration

import (
	"errors"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

func startAsStandbyByHand(n *lab.Node) {
	n.WriteFile(filepath.Join(n.DataDir, "standby.signal"), "")
	startByHand(n)
}

func waitPrimaryIs(observer *lab.Node, name string) {
	observer.WaitStatus(fmt.Sprintf("the primary is %q", name), func(s lab.Status) bool { return s.Quorum && s.Primary == name })
}

func TestPauseLeavesServersAndSlotsToTheOperator(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{TTL: shortTTL, Settings: synchronous()})
	n1, n2, n3 := trio(c)
	load := c.StartLoad(n1)
	n2.Pgha("resume").Succeeds("unchanged")
	n2.Pgha("pause").Succeeds()
	n3.Pgha("pause").Succeeds("unchanged")
	for _, n := range c.Nodes {
		expect(t, "paused on "+n.Name, n.Status().Paused, true)
	}
	// The second is named like the slot of a member that has left.
	n1.SQL("SELECT pg_create_physical_replication_slot('backup'), pg_create_physical_replication_slot('pgha_gone_0123abcd')")

	stopByHand(n2)
	n3.WaitStatus("n2 is stopped", func(s lab.Status) bool { return s.Member(n2).Alive && s.Member(n2).State == "stopped" })
	waitSet(n1, syncStandby, "n3")
	lsn := n3.Status().Member(n1).LSN
	n3.WaitStatus("n1 still reports its position", func(s lab.Status) bool { return s.Member(n1).LSN != lsn })

	stopAgent(t, n1)
	c.Throughout(2*shortTTL, "n1 serves, and nothing is started or promoted", func() error {
		return errors.Join(append(load.Drops(n1), isDown(n2)(), noneWritable(n3)())...)
	})
	n1.StartAgent()
	waitPrimaryIs(n1, "n1")
	expect(t, "paused after a restart of the agent", n1.Status().Paused, true)
	expect(t, "slots", n1.SQL("SELECT count(*) FROM pg_replication_slots WHERE slot_name IN ('backup', 'pgha_gone_0123abcd')"), "2")

	n3.Pgha("resume").Succeeds()
	expect(t, "primary", settle(c, load), n1)
	expect(t, "slots", n1.SQL("SELECT count(*) FROM pg_replication_slots WHERE slot_name = 'backup'"), "1")
	load.Finish()
	load.CheckNoDrops(n1)
}

func TestRestartReinitAndSwitchoverWorkInPause(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, n3 := trio(c)
	load := c.StartLoad(n1)
	n1.Pgha("pause").Succeeds()

	for _, n := range []*lab.Node{n2, n1} {
		postmaster := n.PostmasterPID()
		n3.Pgha("restart", n.Name, "--yes").Succeeds()
		expect(t, n.Name+" restarted", n.PostmasterPID() != postmaster, true)
		load.WaitWrites(n1)
	}

	reinit := n2.Pgha("reinit", "n3", "--yes").Succeeds()
	expect(t, "reinit showed progress", reinit.Stderr != "", true)
	expect(t, "data directories set aside", len(glob(t, n3.DataDir+".aside-*/global/pg_control")), 1)
	n2.WaitStreaming(n1)
	n3.WaitStreaming(n1)

	n3.Pgha("switchover", "--yes").Fails("--candidate")
	switchTo(n2)
	load.WaitWrites(n2)
	n3.WaitStreaming(n2)

	n3.Pgha("resume").Succeeds()
	expect(t, "primary", settle(c, load), n2)
	load.Finish()
}

func TestPrimaryStoppedOrDemotedInPauseIsReplacedOnlyByTheOperator(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{TTL: shortTTL, Settings: synchronous()})
	n1, n2, n3 := trio(c)
	createNotes(n1)
	n1.Pgha("pause").Succeeds()

	stopByHand(n1)
	waitPrimaryIs(n2, "")
	c.Throughout(2*shortTTL, "nothing is started or promoted", noneWritable(n1, n2, n3))
	n3.Pgha("failover", "--candidate", "n2", "--yes").Succeeds()
	startAsStandbyByHand(n1)
	n1.WaitStreaming(n2)
	n3.WaitStreaming(n2)
	sync, other := standbys(c, n2)

	stopByHand(n2)
	startAsStandbyByHand(n2)
	waitPrimaryIs(sync, "")
	c.Throughout(2*shortTTL, "nothing is promoted", noneWritable(n1, n2, n3))

	// The operator may pick a standby that was not synchronous. The set then starts afresh.
	promoteByHand(other)
	waitPrimaryIs(sync, other.Name)
	n2.WaitStreaming(other)
	sync.WaitStreaming(other)
	standbys(c, other)

	n1.Pgha("resume").Succeeds()
	checkRejoined(t, c, other)
}

func TestSecondPrimaryInPauseDrawsAWarningAndIsRewoundOnResume(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{TTL: shortTTL})
	n1, n2, n3 := trio(c)
	createNotes(n1)
	n1.Pgha("pause").Succeeds()
	stopByHand(n1)
	waitPrimaryIs(n2, "")
	startByHand(n1)
	waitPrimaryIs(n2, "n1")

	promoteByHand(n3)
	addNote(n3, "forked")

	n2.WaitStatus("n3 is a second primary", func(s lab.Status) bool { return s.Primary == "n1" && s.Warns("n3", "primary") })
	c.Throughout(2*shortTTL, "both stay writable", func() error {
		if !n1.Writable() || !n3.Writable() {
			return errors.New("one was demoted")
		}
		return nil
	})
	n2.WaitStreaming(n1)

	n2.Pgha("resume").Succeeds()
	n1.WaitEvent("rewind", n3)
	checkRejoined(t, c, n1)
}

func TestLockReleasedForACandidateInPauseGoesToNoOtherPrimary(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{TTL: haltTTL})
	n1, n2, n3 := trio(c)
	n1.Pgha("pause").Succeeds()
	n2.HaltBefore("TakeLock")
	wait := beginSwitchover(n1, n2)
	n2.WaitHalted()

	promoteByHand(n3)

	c.Throughout(2*time.Second, "n3 does not take the lock", func() error {
		if s := n1.Status(); s.Primary == "n3" {
			return fmt.Errorf("the status is %+v", s)
		}
		return nil
	})
	stopByHand(n3)
	n2.Continue()
	wait()
	c.WaitPrimary(n2)
}

func TestNodeThatDiedInPauseHoldsUpPromotionUntilItIsForced(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{TTL: shortTTL})
	n1, n2, n3 := trio(c)
	createNotes(n1)
	n1.Pgha("pause").Succeeds()
	n1.PowerOff()
	n2.WaitStatus("n1 is dead", func(s lab.Status) bool { return s.Quorum && !s.Member(n1).Alive })

	n2.Pgha("resume").Succeeds()

	waitNoPrimary(n2, "unfenced")
	c.Throughout(2*shortTTL, "no standby is promoted", noneWritable(n2, n3))
	n3.Pgha("failover", "--candidate", "n2", "--yes").Exits(1, "--force")
	n3.Pgha("failover", "--candidate", "n2", "--force", "--yes").Succeeds()
	n1.PowerOn()
	checkRejoined(t, c, n2)
}
