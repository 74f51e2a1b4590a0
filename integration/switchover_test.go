package integration

import (
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

func TestSwitchoverLosesNothingAndNeedsNoRewindInAnyMode(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, n3 := trio(c)
	load := c.StartLoad(n1)
	n3.Pgha("switchover").Exits(2, "--yes")
	n3.Pgha("switchover", "--candidate", "n1", "--yes").Succeeds("unchanged")
	n3.Pgha("switchover", "--candidate", "n2", "--dry-run").Succeeds("n2")
	load.WaitWrites(n1)
	load.CheckNoDrops(n1)

	n3.Pgha("switchover", "--candidate", "n2", "--yes").Succeeds()
	expect(t, "n2 is writable when the command returns", n2.Writable(), true)
	expect(t, "primary", settle(c, load), n2)

	set(n2, "synchronous_mode=on")
	_, other := standbys(c, n2)
	switchTo(other)
	expect(t, "primary", settle(c, load), other)

	set(other, "synchronous_mode=quorum")
	c.WaitHealthy()
	other.Pgha("switchover", "--yes").Succeeds()
	last := settle(c, load)
	expect(t, "the primary moved", last != other, true)

	load.Finish()
	for kind, want := range map[string]int{"switchover": 3, "failover": 0, "fork": 0, "rewind": 0} {
		expect(t, kind+" events", len(last.Events(kind, nil)), want)
	}
	history := last.History()
	if len(history) < 3 {
		t.Fatalf("the history is %+v", history)
	}
	for i, n := range []*lab.Node{n2, other, last} {
		if got := history[len(history)-3+i]; got.Timeline != i+2 || got.Member != n.Name || got.LSN == "" || got.Time.IsZero() {
			t.Errorf("%s started timeline %d, but the history has %+v", n, i+2, got)
		}
	}
	last.Pgha("history").Succeeds(n2.Name, other.Name)
}

func TestSwitchoverToAnUnfitCandidateIsRefusedWithTheCause(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, n3 := trio(c)
	postmaster := n1.PostmasterPID()
	refused := func(cause string) {
		n2.Pgha("switchover", "--candidate", "n3", "--dry-run").Exits(1, "n3", cause)
		n2.Pgha("switchover", "--candidate", "n3", "--yes").Exits(1, "n3", cause)
	}
	n2.Pgha("switchover", "--candidate", "nobody", "--yes").Fails("nobody")

	retag(n3, lab.Table{"nofailover": true})
	refused("nofailover")
	retag(n3, nil)

	c.BlockPort(lab.PostgresPort, n3)
	fillSegments(n1, 2)
	n2.WaitStatus("n3 lags", func(s lab.Status) bool { return s.Member(n3).LagBytes > 1<<20 })
	refused("behind")

	receiver, err := strconv.Atoi(n3.SQL("SELECT pid FROM pg_stat_wal_receiver"))
	must(t, err)
	n3.Signal(syscall.SIGTERM, receiver)
	n2.WaitStatus("n3 does not stream", func(s lab.Status) bool { return s.Member(n3).State != "streaming" })
	refused("not streaming")

	n3.PowerOff()
	n2.WaitStatus("n3 is dead", func(s lab.Status) bool { return !s.Member(n3).Alive })
	refused("not reachable")

	expect(t, "postmaster", n1.PostmasterPID(), postmaster)
}

func TestOldPrimaryServesAgainWhenASwitchoverCannotFinish(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1})
	n1, n2, _ := trio(c)
	load := c.StartLoad(n1)
	c.BlockPort(lab.PostgresPort, n2)
	load.WaitWrites(n1)

	n2.Pgha("switchover", "--candidate", "n2", "--yes").Exits(1)

	expect(t, "primary", load.WaitWrites(), n1)
	c.Heal()
	expect(t, "primary", settle(c, load), n1)
	load.Finish()
}

func TestSwitchoverWaitsForNoDeadNodeHungArchiverOrOpenTransaction(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Parameters: lab.Table{"archive_mode": "on", "archive_command": "exit 0"}})
	n1, n2, n3 := trio(c)
	createNotes(n1)
	load := c.StartLoad(n1)
	set(n1, "postgresql.parameters.archive_command=touch hangs && sleep 3600")
	fillSegments(n1, 1)
	n1.WaitSQL("SELECT pg_stat_file('hangs', true) IS DISTINCT FROM NULL")
	n1.WaitReplayed()
	conn, err := n1.Connect(t.Context(), "")
	must(t, err)
	defer conn.Close(t.Context())
	_, err = conn.Exec(t.Context(), "BEGIN; INSERT INTO notes VALUES ('uncommitted')").ReadAll()
	must(t, err)
	n3.PowerOff()
	// More than the socket to the dead standby holds.
	n1.SQL("SELECT pg_logical_emit_message(true, 'test', repeat('x', 16000000))")
	n1.WaitReplayed(n2)

	switchTo(n2)

	if _, shutdown, _ := strings.Cut(n1.ServerLog(), "fast shutdown request"); strings.Contains(shutdown, "replication timeout") {
		t.Errorf("the shutdown waited for the dead standby:%s", shutdown)
	}
	load.WaitWrites(n2)
	load.Finish(n1, n2)
	load.CheckPresent(n2, load.Acks())
	expect(t, "notes", notes(n2), "shared")
	expect(t, "rewinds", len(n2.Events("rewind", nil)), 0)
}

func TestStoppingThePrimarysAgentHandsOverInSynchronousMode(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Settings: synchronous()})
	n1, n2, n3 := trio(c)
	load := c.StartLoad(n1)

	stopAgent(t, n1)

	primary := load.WaitWrites(n2, n3)
	n1.StartAgent()
	expect(t, "primary", settle(c, load), primary)
	load.Finish()
	for kind, want := range map[string]int{"switchover": 1, "failover": 0, "rewind": 0} {
		expect(t, kind+" events", len(primary.Events(kind, nil)), want)
	}
}

func TestManualFailoverNeedsForceOnlyWhereCommitsMayBeLost(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1, TTL: shortTTL})
	n1, n2, witness := trio(c)
	createNotes(n1)
	witness.Pgha("failover", "--yes").Exits(2, "candidate")
	witness.Pgha("failover", "--candidate", "n2").Exits(2, "--yes")

	witness.Pgha("failover", "--candidate", "n2", "--yes").Succeeds()
	expect(t, "primary", c.WaitHealthy(), n2)
	n2.WaitEvent("switchover", nil)

	c.BlockPort(lab.PostgresPort, n1)
	fillSegments(n2, 2)
	addNote(n2, "forked")
	n1.WaitStatus("it has heard how far behind it is", func(s lab.Status) bool { return s.Member(n1).LagBytes > 1<<20 })
	n2.PowerOff()
	c.Heal()
	waitNoPrimary(witness, "pgha failover --candidate n1 --force")
	witness.Pgha("failover", "--candidate", "n1", "--yes").Exits(1, "may", "lost", "--force")
	expect(t, "n1 is writable", n1.Writable(), false)

	retag(n1, lab.Table{"nofailover": true})
	witness.Pgha("failover", "--candidate", "n1", "--force", "--yes").Succeeds()
	n2.PowerOn()
	checkRejoined(t, c, n1)
}
