package integration

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

const (
	cdcIsThere = "SELECT count(*) = 1 FROM pg_replication_slots WHERE slot_name = 'cdc'"
	// The column is there from PostgreSQL 17 on.
	cdcIsHeldIfPossible = "SELECT coalesce(to_jsonb(s) ->> 'failover', 'true') = 'true' FROM pg_replication_slots s WHERE slot_name = 'cdc'"
	canHoldBack         = "SELECT current_setting('server_version_num')::int >= 170000"
	aheadRows           = "SELECT count(*) = 4000 FROM lab_load WHERE id < 0"
)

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

// subscription is a cluster of three under load, and a fourth host that subscribes to that.
type subscription struct {
	*lab.Cluster
	subscriber *lab.Node
	load       *lab.Load
}

func subscribe(t *testing.T, settings, parameters lab.Table) subscription {
	t.Helper()
	parameters["wal_level"] = "logical"
	c := lab.New(t, lab.Options{
		Nodes: 4, Settings: settings, Parameters: parameters, PostgreSQL: lab.Table{"pg_hba": []string{"host all postgres samenet trust"}},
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
	n1.SQL("SELECT pg_create_logical_replication_slot('cdc', 'pgoutput')")
	subscriber.SQL("CREATE TABLE lab_load (id bigint PRIMARY KEY)")
	subscriber.SQL(fmt.Sprintf("CREATE SUBSCRIPTION cdc CONNECTION '%s user=postgres tcp_user_timeout=2000' PUBLICATION everything WITH (create_slot = false)",
		strings.TrimSpace(n1.Pgha("dsn").Succeeds().Stdout)))
	subscriber.WaitSQL("SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel")
	addLogicalSlot(n1)
	waitCopies(c)
	return subscription{c, subscriber, load}
}

// caughtUp waits for the last acknowledged row, and checks that the subscriber has every other.
func (s subscription) caughtUp() {
	acks := s.load.Acks()
	s.subscriber.WaitSQL(fmt.Sprintf("SELECT count(*) = 1 FROM lab_load WHERE id = %d", acks[len(acks)-1].ID))
	s.load.CheckPresent(s.subscriber, acks)
}

// runAhead has a primary commit rows that no standby gets, some segments on.
func (s subscription) runAhead(primary *lab.Node, segments int) {
	standbys := s.Except(primary)
	s.BlockPort(lab.PostgresPort, primary, standbys...)
	fillSegments(primary, segments)
	primary.SQL("SET synchronous_commit = local; INSERT INTO lab_load SELECT -g FROM generate_series(1, 4000) g")
	standbys[0].WaitStatus("it has heard how far the primary is", func(status lab.Status) bool {
		return status.Member(standbys[0]).LagBytes > int64(segments-1)<<24
	})
}

func TestSubscriberMissesNoChangeAcrossASwitchoverAndAFailover(t *testing.T) {
	t.Parallel()
	s := subscribe(t, lab.Table{"synchronous_mode": true, "synchronous_mode_strict": true}, lab.Table{"logging_collector": "on", "log_destination": "csvlog"})
	n1, n2, n3 := trio(s.Cluster)
	confirmed := n1.SQL("SELECT pg_current_wal_lsn()")
	n2.WaitSQL("SELECT confirmed_flush_lsn > '" + confirmed + "' FROM pg_replication_slots WHERE slot_name = 'cdc'")

	n1.Pgha("switchover", "--candidate", n2.Name, "--yes").Succeeds()
	s.load.WaitWrites(n2)
	s.caughtUp()
	waitCopies(s.Cluster)

	// The subscriber gets far ahead of the standbys, unless PostgreSQL can hold it back.
	held := n2.SQL(canHoldBack) == "t"
	n2.WaitSQL(cdcIsHeldIfPossible)
	if held { // the operator's list must not replace pgha's
		n2.SQL("ALTER SYSTEM SET synchronized_standby_slots = ''")
		n2.WaitSQL("SELECT count(*) = 1 AND bool_and(setting <> '') FROM pg_file_settings WHERE name = 'synchronized_standby_slots'")
		n2.Pgha("reload").Succeeds()
	}
	s.runAhead(n2, 4)
	if held {
		n2.WaitSQL("SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'WaitForStandbyConfirmation'")
	} else {
		s.subscriber.WaitSQL(aheadRows)
	}
	n2.PowerOff()
	s.Heal()
	s.load.WaitWrites(n1, n3)
	s.caughtUp()
	expect(t, "the subscriber lacks what the cluster lacks", s.subscriber.SQL(aheadRows) == "f", held)

	n2.PowerOn()
	waitCopies(s.Cluster)
}

// subscribeWithShortJump has a cap that cuts the jump short, and is synchronous unless that would hold the subscriber back.
func subscribeWithShortJump(t *testing.T) subscription {
	t.Helper()
	s := subscribe(t, lab.Table{"maximum_lag_on_failover": "1GB", "synchronous_mode": true}, lab.Table{"max_slot_wal_keep_size": "240MB"})
	n1 := s.Nodes[0]
	if n1.SQL(canHoldBack) == "t" {
		n1.Pgha("config", "set", "synchronous_mode=off").Succeeds()
		n1.WaitSQL("SELECT current_setting('synchronized_standby_slots') = ''")
	}
	return s
}

// failOverBeyondTheJump leaves the subscriber further on than where the next primary's writes begin.
func (s subscription) failOverBeyondTheJump() {
	n1, n2, n3 := trio(s.Cluster)
	s.runAhead(n1, 9)
	s.subscriber.WaitSQL(aheadRows)
	n1.PowerOff()
	s.Heal()
	s.load.WaitWrites(n2, n3)
}

func TestSubscriberThatIsBeyondTheJumpIsKeptOutAndMissesNothing(t *testing.T) {
	t.Parallel()
	s := subscribeWithShortJump(t)
	s.failOverBeyondTheJump()
	primary := s.WaitPrimary(s.Nodes[1], s.Nodes[2])
	origin := s.subscriber.SQL("SELECT remote_lsn FROM pg_replication_origin_status")
	keptOut := func(n *lab.Node) lab.Status {
		return n.WaitStatus("it keeps the client out", func(status lab.Status) bool { return status.Warns("slot cdc is kept out", origin) })
	}
	keptOut(primary)

	// From here on a client that got in would be sent later changes at once.
	for primary.SQL("SELECT pg_current_wal_lsn() > '"+origin+"'") == "f" {
		fillSegments(primary, 1)
	}
	const occupant = "SELECT active_pid FROM pg_replication_slots WHERE slot_name = 'cdc'"
	before := primary.SQL(occupant)
	primary.Signal(syscall.SIGKILL, primary.AgentPID())
	primary.WaitAgentExit()
	primary.StartAgent()
	keptOut(primary)
	expect(t, "the occupant after the agent's restart", primary.SQL(occupant), before)

	primary.Pgha("restart", primary.Name, "--yes").Succeeds()
	s.load.WaitWrites(primary)
	keptOut(primary)
	next := s.Except(s.Nodes[0], primary, s.subscriber)[0]
	next.WaitStreaming(primary)
	primary.Pgha("switchover", "--candidate", next.Name, "--yes").Succeeds()
	s.load.WaitWrites(next)
	advice := regexp.MustCompile("`(SELECT .*)`").FindStringSubmatch(strings.Join(keptOut(next).Warnings, "\n"))
	expect(t, "the subscriber's position", s.subscriber.SQL("SELECT remote_lsn FROM pg_replication_origin_status"), origin)

	s.subscriber.SQL("ALTER SUBSCRIPTION cdc DISABLE")
	s.subscriber.WaitSQL("SELECT count(pid) = 0 FROM pg_stat_subscription")
	throwsOutAReader(t, s.Cluster, next)
	s.subscriber.SQL(strings.Replace(advice[1], "NAME", "cdc", 1))
	s.subscriber.SQL("ALTER SUBSCRIPTION cdc ENABLE")
	s.caughtUp()
	next.WaitStatus("the slot is open", func(status lab.Status) bool { return !status.Warns("slot cdc") })
}

// throwsOutAReader has a session take the closed slot from its occupant, and hang with it.
func throwsOutAReader(t *testing.T, c *lab.Cluster, primary *lab.Node) {
	t.Helper()
	locker, err := primary.ConnectWith(t.Context(), lab.Password, "")
	must(t, err)
	defer locker.Conn().Close()
	must(t, locker.Exec(t.Context(), "BEGIN; LOCK pg_publication").Close())
	c.Eventually("the reader is thrown out", func() error {
		reader, err := primary.ConnectWith(t.Context(), lab.Password, "statement_timeout=10s")
		must(t, err)
		defer reader.Conn().Close()
		err = reader.Exec(t.Context(), "SELECT pg_terminate_backend(active_pid, 1000) FROM pg_replication_slots WHERE slot_name = 'cdc'; "+
			"SELECT pg_logical_slot_peek_binary_changes('cdc', NULL, NULL, 'proto_version', '1', 'publication_names', 'everything')").Close()
		if !strings.Contains(fmt.Sprint(err), "administrator command") {
			return errors.Join(errors.New("it was not"), err)
		}
		return nil
	})
	primary.WaitSQL("SELECT count(*) = 1 FROM pg_replication_slots JOIN pg_stat_replication ON pid = active_pid WHERE slot_name = 'cdc'")
}

func TestSubscriberThatCouldNotBeKeptOutIsReported(t *testing.T) {
	t.Parallel()
	s := subscribeWithShortJump(t)
	n2 := s.Nodes[1]
	n2.Pgha("config", "set", "postgresql.parameters.log_min_error_statement=panic").Succeeds()
	n2.WaitStatus("it warns beforehand", func(status lab.Status) bool {
		return status.Warns("n2 could not stop", "no log file") && status.Warns("n3 could not stop")
	})
	s.failOverBeyondTheJump()
	reported := func(status lab.Status) bool { return status.Warns("the client of the slot cdc has missed changes") }
	n2.WaitStatus("it tells of the gap", reported)
	n2.Pgha("events").Succeeds("the client of the slot cdc asks for the changes after")

	n2.Pgha("config", "unset", "slots.cdc").Succeeds()
	addLogicalSlot(n2)
	expect(t, "it still tells of the gap", reported(n2.Status()), false)
}

func TestPrimaryThatIsCutOffStopsSendingABulkLoadToASlot(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{
		Nodes: 1, Witnesses: 2, Settings: lab.Table{"failsafe_mode": false}, Parameters: lab.Table{"wal_level": "logical", "wal_sender_timeout": 0},
	})
	n1 := c.Nodes[0]
	n1.Pgha("config", "set", "ttl=30s").Succeeds() // so that the lease outlasts the test
	addLogicalSlot(n1)
	n1.WaitSQL("SELECT count(confirmed_flush_lsn) = 1 FROM pg_replication_slots")
	n1.WaitSQL(cdcIsHeldIfPossible)
	readSlot(t, n1)
	postmaster := n1.PostmasterPID()

	c.Partition(n1)
	n1.SQL("SELECT pg_logical_emit_message(true, 'bulk', repeat('x', 9 << 20))")
	c.Eventually("the client is cut off, and cannot come back", func() error {
		conn, err := n1.ConnectWith(t.Context(), lab.Password, "replication=database")
		if err == nil {
			return errors.Join(errors.New("it can connect"), conn.Close(t.Context()))
		} else if !strings.Contains(err.Error(), "rejects connection") || !strings.Contains(n1.ServerLog(), "due to administrator command") {
			return err
		}
		return nil
	})

	c.Heal()
	n1.WaitSQL("SELECT NOT active FROM pg_replication_slots WHERE slot_name = 'cdc'")
	expect(t, "postmaster", n1.PostmasterPID(), postmaster)
}

// readSlot connects a client that never confirms anything.
func readSlot(t *testing.T, n *lab.Node) {
	t.Helper()
	n.SQL("CREATE PUBLICATION nothing")
	conn, err := n.ConnectWith(t.Context(), lab.Password, "replication=database")
	must(t, err)
	t.Cleanup(func() { conn.Conn().Close() })
	conn.Exec(t.Context(), "START_REPLICATION SLOT cdc LOGICAL 0/0 (proto_version '1', publication_names 'nothing')")
	n.WaitSQL("SELECT active FROM pg_replication_slots WHERE slot_name = 'cdc'")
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
	readSlot(t, n2)
	n2.SQL("CREATE UNLOGGED TABLE scratch AS SELECT 1")
	n2.Pgha("restart", "--yes").Succeeds()
	expect(t, "unlogged rows", n2.SQL("SELECT count(*) FROM scratch"), "1")

	n2.Pgha("config", "unset", "slots.cdc", "ignore_slots").Succeeds()
	n1.WaitSQL("SELECT NOT (" + cdcIsThere + ")")
	expect(t, "the primary's slot stays", n2.SQL(cdcIsThere), "t")
}
