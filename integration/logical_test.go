package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

const cdcIsThere = "SELECT count(*) = 1 FROM pg_replication_slots WHERE slot_name = 'cdc'"

func addLogicalSlot(n *lab.Node) {
	n.Pgha("config", "set", "slots.cdc.type=logical", "slots.cdc.database=postgres", "slots.cdc.plugin=pgoutput").Succeeds()
}

// waitCopies waits until every standby has taken up its copy of the slot.
func waitCopies(c *lab.Cluster) {
	for _, n := range c.Nodes {
		if !n.Witness {
			n.WaitSQL(cdcIsThere)
		}
	}
	c.WaitHealthy().WaitStatus("no copy is missing", func(s lab.Status) bool { return !s.Warns("slot") && s.Healthy })
}

func TestSubscriberMissesNoChangeAcrossASwitchoverAndAFailover(t *testing.T) {
	t.Parallel()
	c := lab.New(t, lab.Options{
		Nodes: 4, Settings: lab.Table{"synchronous_mode": true, "synchronous_mode_strict": true}, Parameters: lab.Table{"wal_level": "logical"},
		PostgreSQL: lab.Table{"pg_hba": []string{"host all postgres samenet trust"}},
	})
	n1, n2, n3 := trio(c)
	subscriber := c.Nodes[3]
	subscriber.Tool("initdb", "--no-sync", "-D", subscriber.DataDir).Succeeds()
	subscriber.WriteFile(subscriber.DataDir+"/pg_hba.conf", "host all all samenet trust\n")
	startByHand(subscriber, "-o", "-h "+subscriber.Addr+" -k "+subscriber.SocketDir+" -c wal_retrieve_retry_interval=300ms -c wal_receiver_timeout=5s -c wal_receiver_status_interval=1s")
	c.SetApart(subscriber)
	c.Form(n1, n2, n3)
	load := c.StartLoad(n1)
	n1.SQL("CREATE PUBLICATION everything FOR TABLE lab_load")
	addLogicalSlot(n1)
	waitCopies(c)
	subscriber.SQL("CREATE TABLE lab_load (id bigint PRIMARY KEY)")
	subscriber.SQL(fmt.Sprintf("CREATE SUBSCRIPTION cdc CONNECTION '%s user=postgres tcp_user_timeout=2000' PUBLICATION everything WITH (create_slot = false)",
		strings.TrimSpace(n1.Pgha("dsn").Succeeds().Stdout)))
	caughtUp := func(acks []lab.Ack) {
		t.Helper()
		subscriber.WaitSQL(fmt.Sprintf("SELECT count(*) = 1 FROM lab_load WHERE id = %d", acks[len(acks)-1].ID))
		load.CheckPresent(subscriber, acks)
	}
	subscriber.WaitSQL("SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel")
	confirmed := n1.SQL("SELECT pg_current_wal_lsn()")
	n2.WaitSQL("SELECT confirmed_flush_lsn > '" + confirmed + "' FROM pg_replication_slots WHERE slot_name = 'cdc'")

	n1.Pgha("switchover", "--candidate", n2.Name, "--yes").Succeeds()
	load.WaitWrites(n2)
	caughtUp(load.Acks())
	waitCopies(c)

	// The subscriber gets far ahead of the standbys, by a commit that is never acknowledged.
	c.BlockPort(lab.PostgresPort, n2, n1, n3)
	for range 4 {
		n2.SQL("SELECT pg_logical_emit_message(false, 'filler', ''), pg_switch_wal()")
	}
	n2.SQL("SET synchronous_commit = local; INSERT INTO lab_load SELECT -g FROM generate_series(1, 4000) g")
	n1.WaitStatus("it has heard how far n2 is", func(s lab.Status) bool { return s.Member(n1).LagBytes > 48<<20 })
	subscriber.WaitSQL("SELECT count(*) = 4000 FROM lab_load WHERE id < 0")
	n2.PowerOff()
	c.Heal()
	load.WaitWrites(n1, n3)
	caughtUp(load.Acks())

	n2.PowerOn()
	waitCopies(c)
}

func TestLostSlotIsReportedAndNeverMadeAnew(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1, Parameters: lab.Table{"wal_level": "logical"}})
	n1, n2 := c.Nodes[0], c.Nodes[1]
	n1.Pgha("config", "set", "slots.cdc.type=logical").Exits(2, "database and a plugin")
	n1.SQL("SELECT pg_create_logical_replication_slot('cdc', 'pgoutput')")
	n1.WaitStatus("it warns of the slot", func(s lab.Status) bool { return s.Warns("cdc", "would not survive") })
	n1.Pgha("config", "set", "ignore_slots=cdc").Succeeds()
	n1.WaitStatus("it ignores the slot", func(s lab.Status) bool { return !s.Warns("cdc") })

	c.BlockPort(lab.PostgresPort, n1)
	addLogicalSlot(n1)
	n1.Pgha("switchover", "--yes").Exits(1, "n2")
	n1.PowerOff()
	c.Heal()
	c.WaitPrimary(n2)

	n2.WaitStatus("the slot is lost", func(s lab.Status) bool { return s.Warns("the slot cdc is lost") })
	expect(t, "a new slot", n2.SQL(cdcIsThere), "f")
	n2.SQL("SELECT pg_create_logical_replication_slot('cdc', 'pgoutput')")
	n1.PowerOn()
	waitCopies(c)

	// A shutdown that waited for a client that never confirms would end as a crash.
	n2.SQL("CREATE PUBLICATION nothing")
	conn, err := n2.ConnectWith(t.Context(), lab.Password, "replication=database")
	must(t, err)
	defer conn.Conn().Close()
	conn.Exec(t.Context(), "START_REPLICATION SLOT cdc LOGICAL 0/0 (proto_version '1', publication_names 'nothing')")
	n2.WaitSQL("SELECT active FROM pg_replication_slots WHERE slot_name = 'cdc'")
	n2.SQL("CREATE UNLOGGED TABLE scratch AS SELECT 1")
	n2.Pgha("restart", "--yes").Succeeds()
	expect(t, "unlogged rows", n2.SQL("SELECT count(*) FROM scratch"), "1")

	n2.Pgha("config", "unset", "slots.cdc", "ignore_slots").Succeeds()
	n1.WaitSQL("SELECT NOT (" + cdcIsThere + ")")
	expect(t, "the primary's slot stays", n2.SQL(cdcIsThere), "t")
}
