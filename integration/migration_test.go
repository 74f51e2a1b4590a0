package integration

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

// follow runs one line of the manual on a host that has no systemd.
func follow(t *testing.T, n, primary *lab.Node, line string) {
	t.Helper()
	words := strings.Fields(strings.NewReplacer("/etc/patroni/config.yml", n.PatroniFile(), "192.0.2.11", primary.Addr).Replace(line))
	switch line {
	case "systemctl disable --now patroni", "systemctl disable --now etcd":
		n.StopDaemon(words[3])
	case "systemctl enable --now pgha":
		n.StartAgent()
	case "pgha import patroni /etc/patroni/config.yml":
		n.Remove(n.ConfigFile)
		n.Pgha(words[1:]...).Succeeds("wrote", "etcd3: pgha has Raft built in")
		n.WriteFile(n.ConfigFile, fmt.Sprintf("state_dir = %q\nsecret_file = %q\n", n.StateDir, n.SecretFile)+n.ReadFile(n.ConfigFile))
	case "pgha status --check":
		n.WaitStatus("it is healthy", func(s lab.Status) bool { return s.Healthy })
	default:
		if words[0] == "pgha" {
			words[0] = n.Binary
		} else {
			words[0] = lab.Tool(t, words[0])
		}
		n.Run(lab.Command{Args: words}).Succeeds()
	}
}

// migrate follows the manual. It starts on a cluster of Patroni whose primary is n1.
func migrate(t *testing.T, c *lab.Cluster, standbys []*lab.Node, afterStep func(heading string)) {
	n1 := c.Nodes[0]
	steps := manualSteps(t, "migration.md")
	expect(t, "steps with commands", len(steps), 6)
	for _, step := range steps {
		_, where, _ := strings.Cut(step.heading, ", on ")
		for _, n := range map[string][]*lab.Node{"every host": c.Nodes, "the primary": {n1}, "the other hosts": standbys}[where] {
			for line := range strings.Lines(step.script) {
				follow(t, n, n1, strings.TrimSpace(line))
			}
		}
		afterStep(step.heading)
	}
}

func TestLivePatroniClusterMovesInWithNoFailedWriteAndSurvivesItsPrimary(t *testing.T) {
	t.Parallel()
	lab.Tool(t, "patroni")
	c := lab.New(t, lab.Options{})
	n1, n2, n3 := trio(c)
	c.StartPatroni(lab.Table{
		"ttl": 20, "loop_wait": 1, "retry_timeout": 9, "synchronous_mode": true, "synchronous_mode_strict": true,
		"slots": lab.Table{"offsite": lab.Table{"type": "physical"}},
	}, c.Nodes...)
	n1.WaitSQL("SELECT count(*) = 1 FROM pg_stat_replication WHERE sync_state = 'sync'")
	synchronous := c.Node(n1.SQL("SELECT application_name FROM pg_stat_replication WHERE sync_state = 'sync'"))
	n1.WaitSQL("SELECT count(*) = 3 FROM pg_replication_slots")
	const offsite = "SELECT restart_lsn FROM pg_replication_slots WHERE slot_name = 'offsite'"
	held, postmasters := n1.SQL(offsite), []int{n1.PostmasterPID(), n2.PostmasterPID(), n3.PostmasterPID()}
	load := c.StartLoad(n1)

	migrate(t, c, append([]*lab.Node{synchronous}, c.Except(n1, synchronous)...), func(heading string) {
		load.WaitWrites(n1)
		if names := n1.SQL("SHOW synchronous_standby_names"); !strings.Contains(names, synchronous.Name) {
			t.Errorf("after %q, commits wait for %q", heading, names)
		}
	})

	expect(t, "the primary", c.WaitHealthy(), n1)
	load.CheckNoDrops(c.Nodes...)
	expect(t, "failed writes", load.Failures(n1), 0)
	expect(t, "no server restarted", slices.Equal(postmasters, []int{n1.PostmasterPID(), n2.PostmasterPID(), n3.PostmasterPID()}), true)
	expect(t, "clones", len(n1.Events("clone", nil)), 0)
	expect(t, "the permanent slot", n1.SQL(offsite), held)
	status := n1.WaitStatus("it tells of the fence", func(s lab.Status) bool { return s.Warns("n1", "kernel fence", "pgha restart") })
	expect(t, "the synchronous standby", status.Member(synchronous).Role, "sync_standby")
	for _, n := range c.Nodes {
		expect(t, "restarts pending on "+n.Name, fmt.Sprint(status.Member(n).PendingRestart), "[]")
		n.WaitSQL("SELECT array_agg(slot_name::text) = '{offsite}' FROM pg_replication_slots WHERE slot_name !~ '^pgha_'")
	}

	n1.PowerOff()
	primary := load.WaitWrites(n2, n3)
	n1.PowerOn()
	c.WaitHealthy()
	expect(t, "the permanent slot is there", primary.SQL(offsite) != "", true)
	load.Finish()
}

func TestTheWayBackToPatroni(t *testing.T) {
	t.Parallel()
	patronictl := lab.Tool(t, "patronictl")
	c := lab.New(t, lab.Options{Nodes: 2})
	n1, n2 := c.Nodes[0], c.Nodes[1]
	c.StartPatroni(lab.Table{"ttl": 20, "loop_wait": 1, "retry_timeout": 9}, c.Nodes...)
	createNotes(n1)
	migrate(t, c, []*lab.Node{n2}, func(string) {})
	n1.Pgha("switchover", "--yes").Succeeds()
	expect(t, "the primary", c.WaitHealthy(), n2)
	addNote(n2, "under pgha")

	n2.Pgha("pause").Succeeds()
	for _, n := range c.Nodes {
		n.Signal(syscall.SIGTERM, n.AgentPID())
		n.WaitAgentExit()
		n.StartEtcd()
	}
	n2.StartPatroni()
	n2.WaitHTTP("/leader", http.StatusOK)
	n1.StartPatroni()
	n1.WaitHTTP("/replica", http.StatusOK)
	n2.Run(lab.Command{Args: []string{patronictl, "-c", n2.PatroniFile(), "resume", "--wait"}}).Succeeds()

	n2.WaitSQL("SELECT array_agg(usename::text) = '{replicator}' FROM pg_stat_replication WHERE state = 'streaming'")
	n2.WaitSQL("SELECT count(*) = 0 FROM pg_replication_slots WHERE slot_name ~ '^pgha_'")
	addNote(n2, "under Patroni")
	n2.WaitReplayed()
	expect(t, "notes", strings.Count(notes(n1), "under"), 2)
}
