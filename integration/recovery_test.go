package integration

import (
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

// waitOutside waits until the node is no member, and its status and log say the phrases.
func waitOutside(t *testing.T, c *lab.Cluster, n *lab.Node, phrases ...string) {
	t.Helper()
	n.WaitStatus("it is no member, and says why", func(s lab.Status) bool { return len(s.Members) == 0 && s.Warns(phrases...) })
	for _, phrase := range phrases {
		n.WaitLogged(phrase, 1)
	}
	c.Eventually("its server is down", isDown(n))
}

// replicate asks a server for WAL with the password that n has.
func replicate(n, from *lab.Node) lab.Result {
	return n.Tool("psql", "--no-password", "-c", "IDENTIFY_SYSTEM",
		"replication=true user=pgha_replicator host="+from.Addr+" passfile="+filepath.Join(n.StateDir, "pgpass"))
}

func TestRecoverReplacesALostMajorityAndShutsItOut(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Witnesses: 2, Settings: synchronous(), Tags: map[string]lab.Table{"n2": {"sync_priority": 2}}})
	n1, n2, n3 := trio(c)
	w1, w2 := c.Node("w1"), c.Node("w2")
	createNotes(n1)
	n2.WaitStatus("n2 is synchronous", func(s lab.Status) bool { return s.Healthy && s.Member(n2).Role == "sync_standby" })
	n2.Pgha("recover", "--yes", "--force").Succeeds("unchanged")
	replicate(n1, n2).Succeeds()

	// The majority starts a timeline that the survivors never hear of.
	c.Partition(n2, w1)
	n1.WaitStatus("n3 is synchronous", func(s lab.Status) bool { return s.Member(n3).Role == "sync_standby" })
	c.Eventually("n3 takes over", func() error {
		// A bare majority is gone for a moment whenever one of its members stalls.
		if result := n1.Pgha("switchover", "--candidate", "n3", "--yes"); result.Code != 0 {
			return errors.New(result.String())
		}
		return nil
	})
	addNote(n3, "unseen")
	c.PowerOff(n1, n3, w2)

	n2.Pgha("recover", "--dry-run").Succeeds("it was the synchronous standby", "went on without it", "n1, n3, w2", "really off", "there: w1")
	n2.HaltBefore("Refound")
	n2.BeginPgha("recover", "--yes")
	n2.WaitHalted()
	n2.PowerOff()
	n2.Boot()
	n2.ClearHalt()
	n2.StartAgent()
	aside := filepath.Join(n2.StateDir, "raft.aside-1")
	n2.Pgha("recover", "--yes").Succeeds("takes writes", aside)

	addNote(n2, "recovered")
	expect(t, "files of the old state", len(glob(t, filepath.Join(aside, "*.*"))), 3)
	expect(t, "synchronous_mode", strings.Contains(n2.Pgha("config", "show").Succeeds().Stdout, `synchronous_mode = "on"`), true)
	expect(t, "kept events", len(n2.Events("join", nil)), 4)
	history := n2.History()
	expect(t, "timelines", len(history) == 2 && history[0].Timeline == 1 && history[1].Timeline > 2, true)
	n2.Pgha("recover", "--yes").Succeeds("unchanged")
	w1.Pgha("join", n2.Addr).Succeeds("joined")

	// Out of reach, the old members do go on. It is enough that one of them comes within reach.
	for _, n := range []*lab.Node{n1, n3, w2} {
		n.PowerOn()
	}
	c.WaitPrimary(n1, n3)
	c.Heal()
	c.BlockPort(lab.ClusterPort, n3, n2, w1)
	for _, n := range []*lab.Node{n1, n3, w2} {
		waitOutside(t, c, n, "`pgha recover` has replaced", "Run `pgha join ")
	}
	replicate(n1, n2).Fails("password authentication failed")
	expect(t, "members", len(n2.Status().Members), 2)

	c.Heal()
	for _, n := range []*lab.Node{n1, n3, w2} {
		n.Pgha("join", n2.Addr).Succeeds("joined")
	}
	expect(t, "primary", c.WaitHealthy(), n2)
	for _, n := range []*lab.Node{n1, n3} {
		n.WaitSQL("SELECT string_agg(note, ' ' ORDER BY note) = 'recovered shared' FROM notes")
		n2.WaitEvent("fork", n)
	}
	expect(t, "clones, with the two that formed the cluster", len(n2.Events("clone", nil)), 2)
}

func TestDamagedStateIsNamedAndOneCommandMendsIt(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Settings: synchronous()})
	n1, n2, n3 := trio(c)
	createNotes(n1)
	oldID := n1.Status().Member(n1).ID

	n1.PowerOff()
	n1.Boot()
	log := filepath.Join(n1.StateDir, "raft", "raft.db")
	whole := n1.ReadFile(log)
	n1.WriteFile(log, whole[:8192]+strings.Repeat("\xff", len(whole)/2)+whole[8192+len(whole)/2:])
	n1.StartAgent()

	waitOutside(t, c, n1, log+" is damaged", "pgha join "+n2.Addr)
	primary := c.WaitPrimary(n2, n3)
	n1.Pgha("init").Exits(1, "is damaged")
	n1.Pgha("join", n2.Addr).Succeeds("streams and votes", "raft.aside-1")
	c.WaitHealthy()
	expect(t, "it votes under its old id", n1.Status().Member(n1).ID == oldID, false)
	expect(t, "clones", len(n1.Events("clone", n1)), 0)

	// With the others gone too, the state comes from what is left of it.
	addNote(primary, "later")
	c.PowerOff(c.Nodes...)
	primary.Boot()
	primary.WriteFile(filepath.Join(primary.StateDir, "raft", "state.json"), "")
	primary.StartAgent()
	primary.Pgha("recover", "--yes").Succeeds("it was the primary", "takes writes")
	expect(t, "notes", notes(primary), "later shared")

	// The primary of a pair keeps its lease without the other, but has no quorum to drop it.
	n1.PowerOn()
	n1.Pgha("join", primary.Addr).Succeeds("streams and votes")
	n1.PowerOff()
	primary.Pgha("recover", "--yes").Succeeds("it was the primary", "takes writes")
	addNote(primary, "alone")
	expect(t, "recoveries", len(primary.Events("recover", primary)), 2)
	expect(t, "a stack trace", strings.Contains(n1.AgentLog()+primary.AgentLog(), "goroutine "), false)
}

func TestRecoverMindsMembersThatCannotTakePart(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2})
	n1, n2 := c.Nodes[0], c.Nodes[1]
	n1.Pgha("pause").Succeeds()
	restart := func(n *lab.Node, file, content string) {
		n.Signal(syscall.SIGKILL, n.AgentPID())
		n.WaitAgentExit()
		n.WriteFile(file, content)
		n.StartAgent()
	}

	restart(n2, n2.SecretFile, strings.Repeat("another secret ", 3))
	n2.Pgha("recover", "--yes", "--force").Exits(1, "another secret")
	restart(n2, n2.SecretFile, n1.ReadFile(n1.SecretFile))

	restart(n1, filepath.Join(n1.StateDir, "raft", "promise.json"), "")
	n1.WaitStatus("it says that nothing fences it", func(s lab.Status) bool { return s.Warns("is damaged", "still takes writes") })
	expect(t, "n1 is writable", n1.Writable(), true)
	n2.Pgha("recover", "--yes").Exits(1, "n1 was unfenced", "--force")
	n2.Pgha("recover", "--yes", "--force").Succeeds("takes writes")
	c.Eventually("the old primary is stopped", isDown(n1))
}

func TestMembersFindEachOtherOnNewAddresses(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Settings: synchronous()})
	n1, n2, n3 := trio(c)
	createNotes(n1)
	followed := func() *lab.Node {
		primary := c.WaitHealthy()
		for _, n := range c.Nodes {
			expect(t, "the dsn has "+n.Addr, strings.Contains(primary.Pgha("dsn").Succeeds().Stdout, n.Addr), true)
		}
		return primary
	}

	n3.PowerOff()
	n3.Renumber()
	n3.StartAgent()
	expect(t, "primary", followed(), n1)

	c.PowerOff(c.Nodes...)
	for _, n := range c.Nodes {
		n.Renumber()
	}
	n2.StartAgent()
	expect(t, "quorum", n2.Status().Quorum, false)
	// One that is named may still be starting, and another not be up at all.
	n1.StartAgent()
	n2.Pgha("join", n1.Addr, n3.Addr).Succeeds("found the members that moved", "keeps calling "+n3.Addr)
	n3.StartAgent()
	primary := followed()
	addNote(primary, "moved")
	n2.Pgha("join", n1.Addr).Succeeds("unchanged")

	// The primary goes by a name. It dies, and look-ups of that name hang.
	name, unregister := primary.AdvertiseByName()
	primary.Signal(syscall.SIGUSR2, primary.AgentPID())
	others := c.Except(primary)
	for _, n := range others {
		n.WaitSQL("SELECT count(*) = 1 FROM pg_stat_wal_receiver WHERE status = 'streaming' AND sender_host = '" + name + "'")
	}
	c.WaitHealthy()
	primary.PowerOff()
	unregister()
	for _, n := range others {
		n.Signal(syscall.SIGUSR2, n.AgentPID())
	}
	successor := c.WaitPrimary(others...)
	others[1-slices.Index(others, successor)].WaitStreaming(successor)
	addNote(successor, "unnamed")
	expect(t, "notes", notes(successor), "moved shared unnamed")
}
