package integration

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

func systemID(n *lab.Node) string {
	return regexp.MustCompile(`identifier: +(\d+)`).FindStringSubmatch(n.Tool("pg_controldata", n.DataDir).Succeeds().Stdout)[1]
}

func TestBrokenReplicationAndMixedUpDisksAreNamedAndChangeNothing(t *testing.T) {
	t.Parallel()
	c := lab.New(t, lab.Options{Nodes: 4, TTL: shortTTL})
	n1, n2, n3 := trio(c)
	c.Form(n1, n2, n3)
	healthy := func() {
		n2.WaitStatus("all is well", func(s lab.Status) bool { return s.Healthy && s.Primary == "n1" })
	}
	n1.SQL("CREATE TABLE notes AS SELECT 'shared' AS note")
	healthy()

	// A receiver that hangs still calls itself streaming, long after the primary has given up on it.
	receiver := pidOf(t, n3, "SELECT pid FROM pg_stat_wal_receiver")
	n3.Signal(syscall.SIGSTOP, receiver)
	n1.SQL("SELECT pg_terminate_backend(pid) FROM pg_stat_replication WHERE application_name = 'n3'")
	addNote(n1, "late")
	n2.WaitStatus("n3 does not stream", func(s lab.Status) bool { return !s.Healthy && s.Warns("n3", "streaming") })
	n3.Signal(syscall.SIGCONT, receiver)
	healthy()

	// Another database is swapped in during a pause.
	n1.Pgha("pause").Succeeds()
	stopByHand(n3)
	stopAgent(t, n3)
	must(t, os.Rename(n3.DataDir, n3.DataDir+".own"))
	n3.Tool("initdb", "--no-sync", "-D", n3.DataDir).Succeeds()
	listing := func() string {
		return n3.Run(lab.Command{Args: []string{"find", n3.DataDir, "-printf", `%p %T@\n`}}).Succeeds().Stdout
	}
	before := listing()
	n3.StartAgent()
	n1.Pgha("resume").Succeeds()
	waitReason(n1, n3, systemID(n3)+", not "+systemID(n1))
	waitReason(n1, n3, "pgha reinit n3")
	c.Throughout(shortTTL, "the server stays down", isDown(n3))
	expect(t, "the foreign data is as it was", listing() == before, true)
	must(t, os.Rename(n3.DataDir, n3.DataDir+".foreign"))
	must(t, os.Rename(n3.DataDir+".own", n3.DataDir))
	healthy()

	// A copy of the primary's disk is started on another host.
	twin := c.Nodes[3]
	c.Eventually("the disk is copied", func() error {
		if r := twin.Run(lab.Command{Args: []string{"cp", "-a", n1.StateDir, n1.DataDir, filepath.Dir(twin.DataDir)}}); r.Code != 0 {
			return errors.New(r.Stderr) // a file was replaced meanwhile
		}
		return nil
	})
	twin.EditConfig(`name = "n4"`, `name = "n1"`)
	twin.StartAgent()
	if code := twin.WaitAgentExit(); code == 0 || !strings.Contains(twin.AgentLog(), "is a copy") {
		t.Errorf("the copy's agent exited with %d: %s", code, twin.AgentLog())
	}
	twin.WaitNoProcesses()
	healthy()

	// Two members lose their Raft state. They found nothing, and are no voters any more.
	for _, n := range []*lab.Node{n2, n3} {
		stopAgent(t, n)
		must(t, os.RemoveAll(filepath.Join(n.StateDir, "raft")))
		n.StartAgent()
		n.Pgha("init").Exits(1, "standby")
	}
	n1.WaitSQL("SELECT pg_is_in_recovery()")
	n1.WaitStatus("it has no quorum", func(s lab.Status) bool {
		return !s.Quorum && !s.Healthy && !s.Failover.Ready && s.Primary == "" && s.Warns("no quorum", "out of date")
	})
	c.Throughout(2*shortTTL, "nobody takes writes", noneWritable(n1, n2, n3))
	expect(t, "notes", notes(n1), "late shared")
}
