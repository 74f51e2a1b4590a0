package integration

import (
	"strings"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

func TestJoinWorksThroughAnyMemberAndIsSafeToRepeat(t *testing.T) {
	t.Parallel()
	c := lab.New(t, lab.Options{})
	n1, n2, n3 := trio(c)
	c.Form(n1, n2)
	n3.StartAgent()
	expect(t, "members before joining", len(n3.Status().Members), 0)

	n3.Pgha("join", n2.Addr).Succeeds()

	// The command returns only when its effect is real.
	member := n3.Status().Member(n3)
	expect(t, "voter", member.Voter, true)
	expect(t, "state", member.State, "streaming")
	n1.WaitEvent("join", n3)

	n3.Pgha("join", n1.Addr).Succeeds("unchanged")
	n1.Pgha("init").Succeeds("unchanged")
	expect(t, "primary", c.WaitHealthy(), n1)
}

func TestWipedHostJoinsUnderItsOldNameWithANewID(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, n3 := trio(c)
	load := c.StartLoad(n1)
	oldID := n1.Status().Member(n3).ID

	n3.Wipe()
	n3.StartAgent()
	n3.Pgha("join", n2.Addr).Succeeds()

	expect(t, "primary", c.WaitHealthy(), n1)
	if id := n1.Status().Member(n3).ID; id == oldID || id == "" {
		t.Errorf("the id was %q and is %q", oldID, id)
	}
	load.Finish()
	load.CheckNoDrops(n1)
}

func TestJoinIsRefusedWithTheCause(t *testing.T) {
	t.Parallel()
	c := lab.New(t, lab.Options{Nodes: 5})
	n1, n2 := c.Nodes[0], c.Nodes[1]
	c.Form(n1, n2)
	id := n1.Status().Member(n2).ID

	namesake, foreign, stranger := c.Nodes[2], c.Nodes[3], c.Nodes[4]
	namesake.EditConfig(`name = "n3"`, `name = "n2"`)
	foreign.Tool("initdb", "--no-sync", "-D", foreign.DataDir).Succeeds()
	control := foreign.Tool("pg_controldata", foreign.DataDir).Succeeds().Stdout
	stranger.WriteFile(stranger.SecretFile, strings.Repeat("another secret ", 3))

	for n, cause := range map[*lab.Node]string{namesake: "name", foreign: "system identifier", stranger: "secret"} {
		n.StartAgent()
		n.Pgha("join", n1.Addr).Exits(1, cause)
		expect(t, "members that "+n.Name+" knows", len(n.Status().Members), 0)
	}

	s := n1.Status()
	expect(t, "members", len(s.Members), 2)
	expect(t, "id of n2", s.Member(n2).ID, id)
	expect(t, "the foreign data", foreign.Tool("pg_controldata", foreign.DataDir).Succeeds().Stdout, control)

	stranger.WriteFile(stranger.SecretFile, n1.ReadFile(n1.SecretFile))
	stranger.Pgha("join", n1.Addr, "--no-wait").Succeeds("joined")
}
