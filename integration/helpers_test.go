package integration

import (
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// trio returns the first three hosts. After lab.Start, the first is the primary.
func trio(c *lab.Cluster) (n1, n2, n3 *lab.Node) {
	return c.Nodes[0], c.Nodes[1], c.Nodes[2]
}

// createNotes gives every node a table, notes, that holds the row 'shared'.
func createNotes(primary *lab.Node) {
	primary.SQL("CREATE TABLE notes (note text); INSERT INTO notes VALUES ('shared')")
	primary.WaitReplayed()
}

func addNote(n *lab.Node, note string) {
	n.SQL("INSERT INTO notes VALUES ('" + note + "')")
}

// notes returns the node's notes in alphabetical order, separated by spaces.
func notes(n *lab.Node) string {
	return n.SQL("SELECT string_agg(note, ' ' ORDER BY note) FROM notes")
}

// fillSegments makes the primary use up that many 16 MB WAL files.
func fillSegments(primary *lab.Node, count int) {
	for range count {
		// A switch does nothing in a segment that is still empty.
		primary.SQL("SELECT pg_logical_emit_message(false, 'test', ''), pg_switch_wal()")
	}
}

// checkpoint lets the primary and the standbys remove all WAL that nothing retains.
func checkpoint(primary *lab.Node, standbys ...*lab.Node) {
	primary.SQL("CHECKPOINT")
	for _, standby := range standbys {
		primary.WaitReplayed(standby)
		standby.SQL("CHECKPOINT")
	}
}

// killAgentAndGuard ends both at once, which leaves the fencing to the kernel.
func killAgentAndGuard(n *lab.Node) {
	n.Signal(syscall.SIGKILL, n.AgentPID(), n.GuardPID())
	n.WaitAgentExit()
}

func stopAgent(t *testing.T, n *lab.Node) {
	t.Helper()
	n.Signal(syscall.SIGTERM, n.AgentPID())
	expect(t, "exit status of the agent", n.WaitAgentExit(), 0)
}

// waitReason waits until observer gives a reason for n that holds the phrase.
func waitReason(observer, n *lab.Node, phrase string) {
	observer.WaitStatus(fmt.Sprintf("the reason of %s mentions %q", n, phrase), func(s lab.Status) bool {
		return strings.Contains(s.Member(n).Reason, phrase)
	})
}

// staysReadOnly watches the nodes for longer than a failover takes.
func staysReadOnly(c *lab.Cluster, nodes ...*lab.Node) {
	c.Throughout(2*lab.DefaultTTL, "no node is promoted", func() error {
		for _, n := range nodes {
			if n.Writable() {
				return fmt.Errorf("%s is writable", n)
			}
		}
		return nil
	})
}

// isDown is a check that the node's server does not answer.
func isDown(n *lab.Node) func() error {
	return func() error {
		if _, err := n.Query("SELECT 1"); err == nil {
			return fmt.Errorf("%s answers queries", n)
		}
		return nil
	}
}

func glob(t *testing.T, pattern string) []string {
	t.Helper()
	paths, err := filepath.Glob(pattern)
	must(t, err)
	return paths
}
