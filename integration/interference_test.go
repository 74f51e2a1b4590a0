package integration

import (
	"path/filepath"
	"syscall"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

func TestStandbyPromotedByHandIsStoppedAndRewound(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, _ := trio(c)
	createNotes(n1)
	postmaster := n2.PostmasterPID()

	// With its agent held, the promotion is sure to complete and take a commit.
	n2.Signal(syscall.SIGSTOP, n2.AgentPID())
	n2.Tool("pg_ctl", "promote", "-D", n2.DataDir).Succeeds()
	addNote(n2, "forked")
	n2.Signal(syscall.SIGCONT, n2.AgentPID())

	n2.WaitGone(postmaster)
	n1.WaitEvent("rewind", n2)
	checkRejoined(t, c, n1)
}

func TestServersStoppedByHandAreStarted(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, _ := trio(c)
	load := c.StartLoad(n1)

	for _, n := range []*lab.Node{n2, n1} {
		postmaster := n.PostmasterPID()
		// Waiting is left to the test: pg_ctl could mistake the next server for this one.
		n.Tool("pg_ctl", "stop", "--no-wait", "-D", n.DataDir).Succeeds()
		n.WaitGone(postmaster)
		load.WaitWrites(c.WaitHealthy())
	}

	load.Finish()
	load.CheckPresent(n1, load.Acks())
}

func TestStandbyStartedByHandIsAdoptedWithAWarning(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, _ := trio(c)
	killAgentAndGuard(n2)
	n2.WaitNoProcesses()
	startByHand(n2)
	postmaster := n2.PostmasterPID()

	n2.StartAgent()

	n1.WaitStatus("n2 streams without the kernel fence", func(s lab.Status) bool {
		return s.Member(n2).State == "streaming" && s.Warns("kernel fence")
	})
	expect(t, "postmaster", n2.PostmasterPID(), postmaster)
}

func TestOldPrimaryStartedByHandIsStopped(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1 := c.Nodes[0]
	createNotes(n1)
	n1.PowerOff()
	primary := c.WaitPrimary()
	n1.Boot()
	// What an init system does when the packaged service was left enabled.
	startByHand(n1)
	postmaster := n1.PostmasterPID()

	n1.StartAgent()

	n1.WaitGone(postmaster)
	checkRejoined(t, c, primary)
}

func startByHand(n *lab.Node, options ...string) {
	args := []string{"start", "-D", n.DataDir, "-l", filepath.Join(n.SocketDir, "by-hand.log")}
	n.Tool("pg_ctl", append(args, options...)...).Succeeds()
}
