package integration

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/pgha/pgha/ha/agent"
	"github.com/pgha/pgha/integration/internal/lab"
)

// soakSlack is how much each figure may rise, on top of a tenth.
var soakSlack = lab.Usage{
	"goroutines": 8, "heap kB": 256, "memory kB": 2048, "descriptors": 4, "threads": 4,
	"guard memory kB": 2048, "guard descriptors": 1, "guard threads": 2, "raft.db kB": 0, "state_dir kB": 64,
}

// TestSoak runs only through `make soak`.
func TestSoak(t *testing.T) {
	if os.Getenv("PGHA_SOAK") == "" {
		t.Skip("set PGHA_SOAK to a duration, or run `make soak`")
	}
	length, err := time.ParseDuration(os.Getenv("PGHA_SOAK"))
	must(t, err)
	c := lab.Start(t, lab.Options{Settings: lab.Table{"synchronous_mode": "quorum"}})
	// n1 and n2 run throughout, so that a leak adds up. n3 is the peer that comes and goes.
	n1, n2, n3 := trio(c)
	load := c.StartLoad(n1)
	// A third of the time is warm-up; the other two are compared.
	var thirds [3]map[*lab.Node][]lab.Usage
	for i := range thirds {
		thirds[i] = map[*lab.Node][]lab.Usage{}
	}
	snapshots := map[string]bool{}
	rounds, changes := 0, 0
	for began := time.Now(); time.Since(began) < length; rounds++ {
		third := thirds[min(2, 3*time.Since(began)/length)]
		for range 3 {
			for range 50 {
				changes++
				churn(t, c, c.Nodes[changes/10%3], changes)
			}
			for _, n := range []*lab.Node{n1, n2} {
				third[n] = append(third[n], n.Usage())
			}
			for _, path := range glob(t, filepath.Join(n1.StateDir, "raft", "snapshots", "*[0-9]")) {
				snapshots[path] = true
			}
		}
		n2.Pgha("config", "set", fmt.Sprintf("postgresql.parameters.work_mem=%dkB", 4096+rounds)).Succeeds()
		n1.Pgha("reload", "n1", "n2", "n3").Succeeds()
		next := c.Except(c.WaitHealthy(), n3)[0]
		next.Pgha("switchover", "--candidate", next.Name, "--yes").Succeeds()
		c.WaitHealthy()
		n3.Signal([]syscall.Signal{syscall.SIGTERM, syscall.SIGKILL}[rounds%2], n3.AgentPID())
		n3.WaitAgentExit()
		n3.StartAgent()
		load.WaitWrites(c.WaitHealthy())
	}
	load.Finish()
	load.CheckPresent(c.WaitPrimary(), load.Acks())
	t.Logf("%d switchovers and restarts of a peer, %d changes of settings, %d Raft snapshots, %d commits", rounds, changes, len(snapshots), len(load.Acks()))
	if len(thirds[1]) == 0 || len(thirds[2]) == 0 {
		t.Fatal("too short to judge: raise PGHA_SOAK")
	}
	if len(snapshots) < 3 {
		t.Error("too few Raft snapshots: either the log is not compacted, or PGHA_SOAK is too short")
	}

	for _, n := range []*lab.Node{n1, n2} {
		for _, name := range slices.Sorted(maps.Keys(soakSlack)) {
			middle, last := median(thirds[1][n], name), median(thirds[2][n], name)
			t.Logf("%s %-18s %7d %7d %7d", n, name, median(thirds[0][n], name), middle, last)
			if last > middle+middle/10+soakSlack[name] {
				t.Errorf("%s of %s grew from %d to %d", name, n, middle, last)
			}
		}
	}
}

// churn changes a setting and asks for the status. It calls the agent as the
// command line does: starting that each time would leave too few Raft entries.
func churn(t *testing.T, c *lab.Cluster, n *lab.Node, serial int) {
	// The change is refused while n has yet to hear of the one before.
	c.Eventually("the settings change on "+n.Name, func() error {
		settings, err := agent.Send[agent.Settings](t.Context(), n.StateDir, agent.ShowSettings, agent.Order{}, nil)
		if err == nil {
			settings.Settings.ForkRetention = time.Duration(10000+serial) * time.Minute
			_, err = agent.Send[agent.Outcome](t.Context(), n.StateDir, agent.SetSettings, agent.Order{Settings: &settings, NoWait: true}, nil)
		}
		return err
	})
	_, err := agent.Send[any](t.Context(), n.StateDir, agent.Status, agent.Order{}, nil)
	must(t, err)
}

func median(samples []lab.Usage, name string) int64 {
	slices.SortFunc(samples, func(a, b lab.Usage) int { return cmp.Compare(a[name], b[name]) })
	return samples[len(samples)/2][name]
}
