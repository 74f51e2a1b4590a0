package integration

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

const (
	syncStandby   = "sync_standby"
	quorumStandby = "quorum_standby"
)

func synchronous() lab.Table { return lab.Table{"synchronous_mode": true} }

// withRole returns the names of the members in a role, sorted and separated by spaces.
func withRole(s lab.Status, role string) string {
	var names []string
	for _, m := range s.Members {
		if m.Role == role {
			names = append(names, m.Name)
		}
	}
	slices.Sort(names)
	return strings.Join(names, " ")
}

// waitRecorded waits until observer shows exactly the named members in the role.
func waitRecorded(observer *lab.Node, role, names string) {
	observer.WaitStatus(fmt.Sprintf("the role %s is held by %q", role, names), func(s lab.Status) bool {
		return withRole(s, role) == names
	})
}

// waitRequired waits until PostgreSQL's commits depend on exactly the named standbys.
func waitRequired(primary *lab.Node, names string) {
	primary.WaitSQL(`SELECT coalesce(string_agg(DISTINCT application_name, ' ' ORDER BY application_name), '') = '` + names +
		`' FROM pg_stat_replication WHERE sync_state IN ('sync', 'quorum')`)
}

// waitSet waits until Raft and PostgreSQL agree on the synchronous set.
func waitSet(primary *lab.Node, role, names string) {
	waitRequired(primary, names)
	waitRecorded(primary, role, names)
}

// standbys tells the two standbys of three data nodes apart, once one of them is synchronous.
func standbys(c *lab.Cluster, primary *lab.Node) (sync, other *lab.Node) {
	s := primary.WaitStatus("one standby is synchronous", func(s lab.Status) bool {
		return len(strings.Fields(withRole(s, syncStandby))) == 1
	})
	sync = c.Node(withRole(s, syncStandby))
	return sync, c.Except(primary, sync)[0]
}

func TestSynchronousStandbyIsKeptAndANewOneIsPickedByZonePriorityAndWAL(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Settings: synchronous(), Tags: map[string]lab.Table{
		"n1": {"zone": "a"}, "n2": {"zone": "a", "sync_priority": 10}, "n3": {"zone": "b"},
	}})
	n1, n2, n3 := trio(c)
	createNotes(n1)
	forget := func() {
		set(n1, "synchronous_mode=off")
		waitSet(n1, syncStandby, "")
	}
	pick := func(want string) {
		set(n1, "synchronous_mode=on")
		waitSet(n1, syncStandby, want)
	}

	// n2 joined first, and stays although n3 is the better choice.
	c.Throughout(time.Second, "n2 stays synchronous", func() error {
		if got := withRole(n1.Status(), syncStandby); got != "n2" {
			return fmt.Errorf("the set is %q", got)
		}
		return nil
	})
	forget()
	pick("n3")

	retag(n3, lab.Table{"nosync": true})
	waitSet(n1, syncStandby, "n2")
	retag(n2, lab.Table{"nofailover": true})
	waitSet(n1, syncStandby, "")

	forget()
	retag(n2, lab.Table{"zone": "b"})
	retag(n3, lab.Table{"zone": "b", "sync_priority": 10})
	pick("n3")

	forget()
	retag(n3, lab.Table{"zone": "b"})
	c.BlockPort(lab.PostgresPort, n2)
	addNote(n1, "late")
	n1.WaitStatus("only n2 lags", func(s lab.Status) bool { return s.Member(n2).LagBytes > 0 && s.Member(n3).LagBytes == 0 })
	pick("n3")
}

func TestLostSynchronousStandbyIsReplacedUntilThePrimaryIsAlone(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Witnesses: 2, TTL: shortTTL, Settings: synchronous()})
	n1, n2, n3 := trio(c)
	load := c.StartLoad(n1)

	n2.PowerOff()
	waitSet(n1, syncStandby, "n3")
	load.WaitWrites(n1)

	n3.PowerOff()
	waitParameter("synchronous_standby_names", "", n1)
	load.WaitWrites(n1)
	n1.WaitStatus("nobody could take over", func(s lab.Status) bool { return !s.Failover.Ready && withRole(s, syncStandby) == "" })

	n2.PowerOn()
	waitSet(n1, syncStandby, "n2")
	load.Finish(n1, n2)
	load.CheckNoDrops(n1)
}

func TestModesAndCountsChangeUnderLoadAndSurviveAFailoverRightAfter(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{TTL: shortTTL, Settings: synchronous()})
	primary := c.Nodes[0]
	load := c.StartLoad(primary)

	for _, step := range []struct {
		change, mode, rule, role string
		recorded                 int
	}{
		{"synchronous_node_count=2", "on", "FIRST 2", syncStandby, 2},
		{"synchronous_mode=quorum", "quorum", "ANY 2", quorumStandby, 2},
		{"synchronous_node_count=1", "quorum", "ANY 1", quorumStandby, 2},
		{"synchronous_mode=on", "on", "FIRST 1", syncStandby, 1},
	} {
		set(primary, step.change)
		primary.PowerOff()
		allowFailover(c.Except(primary)...)
		primary.PowerOn()

		primary = settle(c, load)
		primary.WaitSQL("SELECT current_setting('synchronous_standby_names') LIKE '" + step.rule + " (%'")
		primary.WaitStatus(step.change+" is in force", func(s lab.Status) bool {
			return s.SynchronousMode == step.mode && len(strings.Fields(withRole(s, step.role))) == step.recorded
		})
	}

	set(primary, "synchronous_mode=false")
	waitSet(primary, syncStandby, "")
	load.WaitWrites(primary)
	load.Finish()
}
