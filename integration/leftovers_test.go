package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

// stoppedBackend opens a session, and returns its process once that can handle no signal.
func stoppedBackend(t *testing.T, n *lab.Node) int {
	conn, err := n.Connect(t.Context(), "")
	must(t, err)
	t.Cleanup(func() { _ = conn.Conn().Close() })
	n.Signal(syscall.SIGSTOP, int(conn.PID()))
	return int(conn.PID())
}

func TestStoppedBackendsAndStalePIDFilesHoldNothingUp(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 1, TTL: shortTTL})
	n := c.Nodes[0]
	createNotes(n)

	// The fence kills a backend that does not obey.
	backend := stoppedBackend(t, n)
	n.Signal(syscall.SIGSTOP, n.AgentPID())
	n.WaitGone(backend)
	n.Signal(syscall.SIGCONT, n.AgentPID())
	c.WaitHealthy()

	// An orphan holds the shared memory, over which no server starts.
	orphan := stoppedBackend(t, n)
	crash(n)
	n.WaitGone(orphan)
	c.WaitHealthy()

	path := filepath.Join(n.DataDir, "postmaster.pid")
	n.PowerOff()
	n.Boot()
	n.Begin(lab.Command{Args: []string{"sleep", "600"}})
	bystander := processNamed(c, n, "sleep")
	_, rest, _ := strings.Cut(n.ReadFile(path), "\n")
	n.WriteFile(path, fmt.Sprintf("%d\n%s", bystander, rest))
	n.StartAgent()
	c.WaitHealthy()
	expect(t, "the process that has the old id", processNamed(c, n, "sleep"), bystander)

	// A power loss can leave the file without its content.
	n.PowerOff()
	n.Boot()
	must(t, os.Truncate(path, 0))
	n.StartAgent()
	c.WaitHealthy()
	expect(t, "notes", notes(n), "shared")
}

func TestAwkwardNamesAndLeftoverSettingsDoNotUpsetReplication(t *testing.T) {
	t.Parallel()
	c := lab.New(t, lab.Options{Settings: lab.Table{"synchronous_mode": "quorum"}})
	for i, name := range []string{"first", "DB-1", "any"} {
		c.Nodes[i].Name = name
		c.Nodes[i].SetTags(nil)
	}
	n1, n2, n3 := trio(c)
	extend := func(n *lab.Node, file, lines string) {
		path := filepath.Join(n.DataDir, file)
		n.WriteFile(path, n.ReadFile(path)+lines)
	}
	c.Form(n1)
	// What a restore and another manager leave behind, and every clone inherits.
	extend(n1, "postgresql.conf", fmt.Sprintf("recovery_target = 'immediate'\nrecovery_target_action = 'promote'\ndata_directory = '%s'\n", n1.DataDir))
	for _, n := range []*lab.Node{n2, n3} {
		n.StartAgent()
		n.Pgha("join", n1.Addr).Succeeds()
	}
	createNotes(n1)
	waitSet(n1, quorumStandby, "DB-1 any")

	// ALTER SYSTEM wins over every file, also at a start.
	stopAgent(t, n2)
	extend(n2, "postgresql.auto.conf", "recovery_target_lsn = '0/1'\nrecovery_target_action = 'promote'\nprimary_slot_name = 'missing'\n")
	n2.StartAgent()
	expect(t, "primary", c.WaitHealthy(), n1)
	n3.SQL("ALTER SYSTEM SET primary_slot_name = 'missing'")
	n3.SQL("SELECT pg_reload_conf()")
	n3.WaitSQL("SELECT count(*) = 0 FROM pg_file_settings WHERE setting = 'missing'")
	n3.WaitSQL(`SELECT count(*) = 1 FROM pg_stat_wal_receiver WHERE status = 'streaming' AND slot_name LIKE 'pgha\_any\_%'`)
	waitSet(n1, quorumStandby, "DB-1 any")
	for _, n := range []*lab.Node{n2, n3} {
		expect(t, "promotions of "+n.Name, strings.Count(n.ServerLog(), "selected new timeline"), 0)
	}

	// PostgreSQL would take its word for that of the member.
	n1.Begin(lab.Command{Args: []string{
		filepath.Join(c.BinDir(), "pg_receivewal"), "--synchronous", "--directory", lab.TempDir(t),
		"--host", n1.SocketDir, "--dbname", "application_name=db-1",
	}})
	n3.WaitStatus("a stranger has the name of a member", func(s lab.Status) bool { return s.Warns("calls itself DB-1") })
	waitSet(n1, quorumStandby, "any")
	n1.Signal(syscall.SIGKILL, processNamed(c, n1, "pg_receivewal"))
	n3.WaitStatus("the warning is gone", func(s lab.Status) bool { return !s.Warns("calls itself") })
	waitSet(n1, quorumStandby, "DB-1 any")

	// An agent that starts in pause leaves the list in force.
	changes := func() int { return strings.Count(n1.ServerLog(), `parameter "synchronous_standby_names"`) }
	c.WaitHealthy()
	before := changes()
	n1.Pgha("pause").Succeeds()
	stopAgent(t, n1)
	n1.StartAgent()
	c.WaitHealthy()
	waitSet(n1, quorumStandby, "DB-1 any")
	expect(t, "changes of the list", changes(), before)
}
