package integration

import (
	"regexp"
	"slices"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

func TestOperatorsSynchronousSettingsHoldOnlyInAsynchronousMode(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1})
	n1, n2, _ := trio(c)
	expect(t, "mode", n1.Status().SynchronousMode, "off")
	expect(t, "synchronous_standby_names", n1.SQL("SHOW synchronous_standby_names"), "")

	set(n1, "postgresql.parameters.synchronous_standby_names=*", "postgresql.parameters.synchronous_commit=remote_apply")
	waitRequired(n1, "n2")
	switchTo(n2)
	waitRequired(n2, "n1")
	waitParameter("synchronous_standby_names", "*", n1, n2)
	waitParameter("synchronous_commit", "remote_apply", n1, n2)
	expect(t, "recorded standbys", withRole(n2.Status(), syncStandby), "")

	n2.Pgha("config", "unset", "postgresql.parameters.synchronous_standby_names").Succeeds()
	n2.SQL("ALTER SYSTEM SET synchronous_standby_names = 'ANY 1 (*)'")
	n2.Pgha("reload").Succeeds()
	waitParameter("synchronous_standby_names", "ANY 1 (*)", n2)

	set(n2, "synchronous_mode=true")
	waitParameter("synchronous_standby_names", `FIRST 1 ("n1")`, n2)
	waitSet(n2, syncStandby, "n1")
	n2.SQL("ALTER SYSTEM SET synchronous_standby_names = ''")
	n2.SQL("SELECT pg_reload_conf()")
	n2.WaitSQL("SELECT count(*) = 0 FROM pg_file_settings WHERE name = 'synchronous_standby_names' AND sourcefile LIKE '%auto.conf'")
	waitParameter("synchronous_standby_names", `FIRST 1 ("n1")`, n2)
}

func TestSynchronousFailoverLosesNoAcknowledgedCommit(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{TTL: shortTTL, Settings: synchronous(), Tags: map[string]lab.Table{"n3": {"failover_priority": 10}}})
	n1, n2, n3 := trio(c)
	load := c.StartLoad(n1)
	n3.WaitStatus("n2 would take over with nothing lost", func(s lab.Status) bool {
		return s.Failover.Ready && s.Failover.Candidate == "n2" && s.Failover.BytesAtRisk == 0
	})

	n1.PowerOff()
	expect(t, "primary", load.WaitWrites(n2, n3), n2)
	event := n2.WaitEvent("failover", nil)
	for _, step := range []string{"detection", "lock", "lease", "promotion"} {
		if !regexp.MustCompile(step + ` [\d.]+m?s`).MatchString(event.Message) {
			t.Errorf("the event gives no time for the step %q: %s", step, event.Message)
		}
	}
	n1.PowerOn()
	expect(t, "primary", settle(c, load), n2)

	// A primary that is cut off goes on committing locally, and must acknowledge none of it.
	sync, other := standbys(c, n2)
	c.Partition(n2)
	expect(t, "primary", load.WaitWrites(sync, other), sync)
	c.Heal()
	expect(t, "primary", settle(c, load), sync)
	load.Finish()
}

func TestWithoutItsSynchronousStandbyTheClusterWaitsForTheLastPrimaryOrTheOperator(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Witnesses: 2, TTL: shortTTL, Settings: synchronous()})
	n1, n2, n3 := trio(c)
	createNotes(n1)

	c.PowerOff(n1, n2)
	waitNoPrimary(n3, "pgha failover --candidate n3 --force")
	c.Throughout(2*shortTTL, "n3 is not promoted", noneWritable(n3))
	checkTableFits(t, n3, "--force")
	n1.PowerOn()
	expect(t, "primary", c.WaitPrimary(), n1)
	n2.PowerOn()
	c.WaitHealthy()

	sync, other := standbys(c, n1)
	c.BlockPort(lab.PostgresPort, other)
	addNote(n1, "forked")
	c.PowerOff(n1, sync)
	c.Heal()
	waitNoPrimary(other, "--force")
	other.Pgha("failover", "--candidate", other.Name, "--yes").Exits(1, "may", "lost", "--force")
	other.Pgha("failover", "--candidate", other.Name, "--force", "--yes").Succeeds()

	// After a manual failover the last primary has no claim, though it has more commits.
	n1.PowerOn()
	sync.PowerOn()
	checkRejoined(t, c, other)
	other.WaitEvent("fork", n1)
}

func TestStrictModeNeverAcknowledgesACommitWithoutAStandby(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1, TTL: shortTTL, Settings: lab.Table{
		"synchronous_mode": true, "synchronous_mode_strict": true,
	}})
	n1, n2, _ := trio(c)
	load := c.StartLoad(n1)

	n2.PowerOff()
	n1.WaitStatus("n2 is dead", func(s lab.Status) bool { return !s.Member(n2).Alive })
	commitsBlock(c, load)
	acks := len(load.Acks())
	n1.Pgha("restart", "--yes").Succeeds()
	commitsBlock(c, load)
	expect(t, "commits acknowledged around the restart", len(load.Acks())-acks, 0)
	n2.PowerOn()
	expect(t, "primary", settle(c, load), n1)

	n1.PowerOff()
	c.WaitPrimary(n2)
	commitsBlock(c, load)
	expect(t, "n2 acknowledged a commit alone", slices.ContainsFunc(load.Acks(), func(a lab.Ack) bool { return a.Node == n2 }), false)
	n1.PowerOn()
	expect(t, "primary", settle(c, load), n2)
	load.Finish()
}

func TestQuorumModePromotesOnlyAfterHearingFromEnoughStandbys(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Witnesses: 2, TTL: shortTTL, Settings: lab.Table{"synchronous_mode": "quorum"}})
	n1, n2, n3 := trio(c)
	waitSet(n1, quorumStandby, "n2 n3")
	load := c.StartLoad(n1)

	// Commits go on while n3 is still in the list, so only n2 confirms them.
	c.BlockPort(lab.PostgresPort, n3)
	load.WaitWrites(n1)
	expect(t, "list", n1.SQL("SHOW synchronous_standby_names"), `ANY 1 ("n2","n3")`)

	c.PowerOff(n1, n2)
	c.Heal()
	waitNoPrimary(n3, "--force")
	c.Throughout(2*shortTTL, "n3 is not promoted", noneWritable(n3))

	n2.PowerOn()
	primary := load.WaitWrites(n2, n3)
	load.CheckPresent(primary, load.Acks())
	n1.PowerOn()
	expect(t, "primary", settle(c, load), primary)
	load.Finish()
}

func TestDemoLosesNoRows(t *testing.T) {
	t.Parallel()
	tmp, n := lab.TempDir(t), loneHost(t)

	demo(n, tmp, false).Succeeds(syncStandby, "rows lost: 0 of")
}
