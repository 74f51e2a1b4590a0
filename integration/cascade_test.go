package integration

import (
	"fmt"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

func TestCascadeFallsBackToThePrimaryAndReturns(t *testing.T) {
	t.Parallel()
	c := lab.New(t, lab.Options{Settings: lab.Table{"synchronous_mode": true}, Tags: map[string]lab.Table{"n2": {"clonefrom": true}, "n3": {"replicatefrom": "n2"}}})
	n1, n2, n3 := trio(c)
	c.Form(c.Nodes...)
	expect(t, "the source of n3's clone", n1.WaitEvent("clone", n3).Message, "n3 cloned the data of n2")
	cascades := func() {
		n3.WaitStreaming(n2)
		n1.WaitStatus("it is healthy", func(s lab.Status) bool { return s.Healthy && s.Member(n2).Role == "sync_standby" })
	}
	cascades()
	load := c.StartLoad(n1)

	// The primary lets go of the WAL that it kept for n3.
	past := n1.SQL("SELECT pg_current_wal_lsn()")
	checkpoint(n1, n3)
	n1.WaitSQL("SELECT restart_lsn >= '" + past + "' FROM pg_replication_slots WHERE slot_name ~ '^pgha_n3'")

	n2.PowerOff()
	n3.WaitStreaming(n1)
	n1.WaitStatus("n3 stands in", func(s lab.Status) bool { return s.Member(n3).Role == "sync_standby" })
	n2.PowerOn()
	cascades()

	n1.PowerOff()
	expect(t, "the new primary", load.WaitWrites(n2, n3), n2)
	n3.WaitStreaming(n2)
	load.Finish(n2, n3)
}

func TestDelayedStandbyKeepsItsDelayAndNeverLeads(t *testing.T) {
	t.Parallel()
	c := lab.Formed(t, lab.Options{Tags: map[string]lab.Table{"n3": {"replay_delay": "1h", "failover_priority": 9}}})
	n1, n2, n3 := trio(c)
	n1.SQL("CREATE TABLE notes (note text)")
	n1.WaitReplayed(n2)
	n1.Pgha("switchover", "--candidate", n3.Name, "--yes").Exits(1, "n3")

	n1.PowerOff()
	expect(t, "the new primary", c.WaitPrimary(n2, n3), n2)
	n1.PowerOn()

	n2.WaitStatus("it is healthy", func(s lab.Status) bool { return s.Healthy })
	expect(t, "the table on the delayed standby", n3.SQL("SELECT count(*) FROM pg_class WHERE relname = 'notes'"), "0")
	n3.SetTags(nil)
	n3.Pgha("reload").Succeeds()
	c.WaitHealthy()
	n3.WaitSQL(fmt.Sprintf("SELECT pg_last_wal_replay_lsn() >= '%s'", n2.SQL("SELECT pg_current_wal_lsn()")))
}
