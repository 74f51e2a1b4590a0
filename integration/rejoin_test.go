package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

const forkedCommits = 3

// fork cuts the primary's power after commits that no standby has, and returns its successor.
func fork(c *lab.Cluster, primary *lab.Node) *lab.Node {
	c.BlockPort(lab.PostgresPort, primary)
	for range forkedCommits {
		addNote(primary, "forked")
	}
	primary.PowerOff()
	c.Heal()
	return c.WaitPrimary()
}

// checkRejoined waits for a cluster in which no node has a forked commit.
func checkRejoined(t *testing.T, c *lab.Cluster, primary *lab.Node) {
	t.Helper()
	expect(t, "primary", c.WaitHealthy(), primary)
	addNote(primary, "after")
	c.WaitEqual("notes")
	expect(t, "notes", notes(primary), "after shared")
}

// waitStoppedForOperator checks that a forked node waits for `pgha rewind`.
func waitStoppedForOperator(c *lab.Cluster, primary, n *lab.Node) {
	primary.WaitStatus(n.Name+" is stopped until `pgha rewind`", func(s lab.Status) bool {
		return s.Member(n).State == "stopped" && strings.Contains(s.Member(n).Reason, "pgha rewind")
	})
	c.Throughout(lab.DefaultTTL, "the server stays down", isDown(n))
}

func savedFork(t *testing.T, n *lab.Node, event lab.Event) string {
	t.Helper()
	dir := regexp.MustCompile(regexp.QuoteMeta(n.StateDir) + `/forks/[^\s/'"]*\w`).FindString(event.Message)
	if dir == "" {
		t.Fatalf("no folder in the event: %s", event.Message)
	}
	return dir
}

func TestOldPrimaryWithoutAForkRejoinsWithoutARewind(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1 := c.Nodes[0]
	createNotes(n1)

	n1.PowerOff()
	primary := c.WaitPrimary()
	n1.PowerOn()

	checkRejoined(t, c, primary)
	for _, kind := range []string{"fork", "rewind", "clone"} {
		expect(t, kind+" events", len(primary.Events(kind, n1)), 0)
	}
}

func TestForkedPrimaryIsRewoundAndItsCommitsStayReadable(t *testing.T) {
	t.Parallel()
	// Autovacuum would add commits of its own to the fork.
	c := lab.Start(t, lab.Options{Parameters: lab.Table{"autovacuum": "off"}})
	n1 := c.Nodes[0]
	createNotes(n1)

	primary := fork(c, n1)
	n1.PowerOn()

	checkRejoined(t, c, primary)
	primary.WaitEvent("rewind", n1)
	expect(t, "clones", len(primary.Events("clone", n1)), 0)
	event := primary.WaitEvent("fork", n1)
	for _, pattern := range []string{
		`[0-9A-F]+/[0-9A-F]+\b.*\b[0-9A-F]+/[0-9A-F]+`,
		fmt.Sprintf(`\b%d commits`, forkedCommits),
	} {
		if !regexp.MustCompile(pattern).MatchString(event.Message) {
			t.Errorf("the event does not match %s: %s", pattern, event.Message)
		}
	}
	if dir := savedFork(t, n1, event); len(glob(t, dir+"/*")) == 0 {
		t.Errorf("%s is empty", dir)
	}
	command := regexp.MustCompile(`\S*/pg_waldump .*$`).FindString(event.Message)
	if command == "" {
		t.Fatalf("no pg_waldump command in the event: %s", event.Message)
	}
	dump := n1.Run(lab.Command{Args: []string{"sh", "-c", command}}).Succeeds()
	expect(t, "commits that "+command+" shows", strings.Count(dump.Stdout, "desc: COMMIT"), forkedCommits)
}

func TestForkedStandbyIsRewound(t *testing.T) {
	t.Parallel()
	// The witnesses keep a quorum while two data nodes are off.
	c := lab.Start(t, lab.Options{Witnesses: 2})
	n1, n2, n3 := trio(c)
	createNotes(n1)
	c.BlockPort(lab.PostgresPort, n3)
	addNote(n1, "forked")
	n1.WaitReplayed(n2)
	c.PowerOff(n1, n2)
	c.Heal()
	c.WaitPrimary(n3)

	n1.PowerOn()
	n2.PowerOn()

	checkRejoined(t, c, n3)
	n3.WaitEvent("rewind", n2)
	if event := n3.WaitEvent("fork", n2); !strings.Contains(event.Message, "1 commit") {
		t.Errorf("the event does not count one commit: %s", event.Message)
	}
}

func TestSavedForksAreRemovedAfterTheirRetention(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1, Settings: lab.Table{"fork_retention": "2s"}})
	n1, n2, _ := trio(c)
	createNotes(n1)
	fork(c, n1)
	n1.PowerOn()
	c.WaitHealthy()
	first := savedFork(t, n1, n2.WaitEvent("fork", n1))

	// Two more forks bring n1 to save again, long after the first has expired.
	for _, primary := range []*lab.Node{n2, n1} {
		primary.WaitReplayed()
		fork(c, primary)
		primary.PowerOn()
		c.WaitHealthy()
	}

	c.Eventually("the first fork is removed", func() error {
		if _, err := os.Stat(first); !os.IsNotExist(err) {
			return fmt.Errorf("%s is still there", first)
		}
		return nil
	})
}

func TestWithRewindOffAForkedNodeWaitsForTheOperator(t *testing.T) {
	t.Parallel()
	for command, asides := range map[string]int{"rewind": 0, "reinit": 1} {
		t.Run(command, func(t *testing.T) {
			t.Parallel()
			c := lab.Start(t, lab.Options{PostgreSQL: lab.Table{"use_pg_rewind": false}})
			n1 := c.Nodes[0]
			createNotes(n1)
			primary := fork(c, n1)
			n1.PowerOn()
			waitStoppedForOperator(c, primary, n1)

			bystander := c.Except(n1, primary)[0]
			bystander.Pgha(command, "n1").Exits(2, "--yes")
			bystander.Pgha(command, "n1", "--yes").Succeeds()

			checkRejoined(t, c, primary)
			expect(t, "data directories set aside", len(glob(t, n1.DataDir+".aside-*/global/pg_control")), asides)
		})
	}
}

func TestForkThatCannotBeSavedIsNotRewound(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1 := c.Nodes[0]
	createNotes(n1)
	primary := fork(c, n1)
	n1.Boot()
	forks := filepath.Join(n1.StateDir, "forks")
	must(t, os.RemoveAll(forks))
	n1.WriteFile(forks, "not a folder")

	n1.StartAgent()
	waitStoppedForOperator(c, primary, n1)
	expect(t, "rewinds", len(primary.Events("rewind", n1)), 0)

	must(t, os.Remove(forks))
	primary.Pgha("rewind", "n1", "--yes").Succeeds()
	checkRejoined(t, c, primary)
	if len(glob(t, forks+"/*/*")) == 0 {
		t.Error("the fork was not saved before the rewind")
	}
}
