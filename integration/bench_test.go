package integration

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/bench"
	"github.com/pgha/pgha/integration/internal/lab"
)

// A benchRow is one event under one system.
type benchRow struct {
	event   string
	setup   bench.Setup
	rounds  int
	measure func(*testing.T, bench.Setup, int, *bench.Result)
}

// benchRows lists the rows of the chart, and the rest.
func benchRows() (charted, others []benchRow) {
	pgha := bench.Setup{Name: "pgha", New: bench.Pgha, Mode: "on", TTL: lab.DefaultTTL}
	floor := bench.Setup{Name: "script", New: bench.Bare, Mode: "on"}
	patroni := bench.Setup{Name: "Patroni, defaults", New: bench.Patroni(30, 10, 10), Mode: "on"}
	hasty := bench.Setup{Name: "Patroni, minimum", New: bench.Patroni(20, 1, 3), Mode: "on"}
	vary := func(s bench.Setup, name string, change func(*bench.Setup)) bench.Setup {
		s.Name += ", " + name
		change(&s)
		return s
	}
	ttl1 := vary(pgha, "ttl 1 s", func(s *bench.Setup) { s.TTL = time.Second })
	async := func(s *bench.Setup) { s.Mode = "off" }
	quorum := vary(pgha, "quorum", func(s *bench.Setup) { s.Mode = "quorum" })

	powerLoss := bench.Trial{Fault: bench.PowerLoss}.Measure
	losing := func(raftLeader bool) bench.Trial {
		return bench.Trial{Fault: bench.PowerLoss, Prepare: bench.RaftLeader(raftLeader)}
	}
	switchover := bench.Trial{Fault: bench.Switchover}.Measure
	crash := bench.Trial{Fault: bench.Crash}.Measure
	standbyLoss := bench.Trial{Fault: bench.StandbyLoss}.Measure
	const (
		lost, leaderLost = "Primary loses power", "Primary and Raft leader loses power"
		switched, killed = "Switchover", "Postmaster killed"
		standbyLost      = "Synchronous standby loses power"
	)
	charted = []benchRow{
		{lost, patroni, 3, powerLoss},
		{lost, hasty, 3, powerLoss},
		{lost, pgha, 20, losing(false).Measure},
		{lost, ttl1, 20, losing(false).Measure},
		{switched, patroni, 3, switchover},
		{switched, hasty, 3, switchover},
		{switched, pgha, 20, switchover},
		{killed, patroni, 3, crash},
		{killed, hasty, 3, crash},
		{killed, pgha, 20, crash},
		{standbyLost, patroni, 3, standbyLoss},
		{standbyLost, hasty, 3, standbyLoss},
		{standbyLost, pgha, 20, standbyLoss},
		{standbyLost, quorum, 20, standbyLoss},
	}
	others = []benchRow{
		{leaderLost, pgha, 20, losing(true).Measure},
		{leaderLost, ttl1, 20, losing(true).Measure},
		{lost, floor, 10, powerLoss},
		{switched, vary(pgha, "asynchronous", async), 20, switchover},
		{switched, floor, 10, switchover},
		{switched, vary(floor, "asynchronous", async), 10, switchover},
		{"Formation", pgha, 20, bench.Formation},
		{"Formation", floor, 5, bench.Formation},
		{"Formation", patroni, 3, bench.Formation},
		{"Formation", hasty, 3, bench.Formation},
		{"Idle", patroni, 1, bench.Idle},
		{"Idle", hasty, 1, bench.Idle},
		{"Idle", pgha, 1, bench.Idle},
		{"Throughput beside no agent", pgha, 10, bench.Overhead},
		{"Throughput beside HAProxy", pgha, 10, bench.Proxies},
	}
	for _, setup := range []bench.Setup{
		vary(pgha, "5 nodes", func(s *bench.Setup) { s.Nodes = 5 }),
		vary(pgha, "9 nodes", func(s *bench.Setup) { s.Nodes = 9 }),
		vary(pgha, "20 ms links", func(s *bench.Setup) { s.Delay = 20 * time.Millisecond }),
	} {
		others = append(others, benchRow{lost, setup, 5, powerLoss}, benchRow{switched, setup, 5, switchover})
	}
	for _, size := range []int{1, 10} {
		setup := vary(pgha, strconv.Itoa(size)+" GB", func(s *bench.Setup) { s.Parameters = lab.Table{"shared_buffers": "512MB", "max_wal_size": "2GB"} })
		others = append(others, benchRow{"Under pgbench", setup, 3, bench.Busy(size)})
	}
	return charted, others
}

// TestBench runs only through `make bench`. It judges safety, and only reports speed.
func TestBench(t *testing.T) {
	dir := os.Getenv("PGHA_BENCH")
	if dir == "" {
		t.Skip("set PGHA_BENCH to a folder for the results, or run `make bench`")
	}
	rounds, _ := strconv.Atoi(os.Getenv("PGHA_BENCH_ROUNDS")) // Unset, each row has its own.
	charted, others := benchRows()
	for _, row := range slices.Concat(charted, others) {
		t.Run(row.event+"/"+row.setup.Name, func(t *testing.T) {
			result := bench.Result{Event: row.event, System: row.setup.Name}
			row.measure(t, row.setup, cmp.Or(rounds, row.rounds), &result)
			if row.setup.Mode != "off" && slices.ContainsFunc(result.Samples[bench.RowsLost], func(rows float64) bool { return rows > 0 }) {
				t.Errorf("acknowledged rows were lost: %v", result.Samples[bench.RowsLost])
			}
			t.Log("\n" + bench.Table(result))
			if !t.Failed() {
				must(t, result.Save(dir))
			}
		})
	}

	// The report also takes in the rows that an earlier run has left.
	saved := func(rows []benchRow) (results []bench.Result) {
		for _, row := range rows {
			if result := (bench.Result{Event: row.event, System: row.setup.Name}); result.Load(dir) == nil {
				results = append(results, result)
			}
		}
		return results
	}
	must(t, os.WriteFile(filepath.Join(dir, "results.md"), []byte(bench.Table(saved(slices.Concat(charted, others))...)), 0o644))
	must(t, os.WriteFile(filepath.Join(dir, "outage.svg"), []byte(bench.Chart(saved(charted)...)), 0o644))
}
