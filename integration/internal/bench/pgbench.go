package bench

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

func pgbench(ctx context.Context, c *lab.Cluster, host string, port int, args ...string) *exec.Cmd {
	target := fmt.Sprintf("host=%s port=%d user=postgres dbname=postgres sslmode=disable", host, port)
	return exec.CommandContext(ctx, filepath.Join(c.BinDir(), "pgbench"), append(args, target)...)
}

func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v: %s", cmd, err, out)
	}
	return string(out)
}

// Busy measures switchovers, then power losses, under pgbench on a large database.
func Busy(gigabytes int) func(*testing.T, Setup, int, *Result) {
	return func(t *testing.T, setup Setup, rounds int, result *Result) {
		r := begin(t, setup, func(c *lab.Cluster, n *lab.Node) {
			// Pages that are nine tenths empty are quick to make, and nearly every transaction dirties another.
			output(t, pgbench(t.Context(), c, n.Addr, lab.PostgresPort, "--initialize", "--fillfactor=10", fmt.Sprint("--scale=", 8*gigabytes)))
			t.Logf("the database has %s", n.SQL("CREATE EXTENSION pg_buffercache; SELECT pg_size_pretty(pg_database_size(current_database()))"))
		})
		var switchovers Result
		r.repeat(Trial{Fault: Switchover, Prepare: dirtyBuffers}, rounds, &switchovers)
		r.repeat(Trial{Fault: PowerLoss, Prepare: dirtyBuffers}, rounds, result)
		result.Samples[SwitchoverOutage] = switchovers.Samples[Outage]
		result.Samples[RowsLost] = append(result.Samples[RowsLost], switchovers.Samples[RowsLost]...)
	}
}

// dirtyBuffers runs pgbench flat out until it loses its server, and returns after ten seconds of that.
func dirtyBuffers(r *Run) {
	primary, _ := r.system.Settle()
	primary.SQL("CHECKPOINT")
	cmd := pgbench(r.t.Context(), r.c, primary.Addr, lab.PostgresPort, "--no-vacuum", "--client=4", "--protocol=prepared", "--time=120")
	if err := cmd.Start(); err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() { _ = cmd.Wait() }) // It has lost its server.
	time.Sleep(10 * time.Second)
	dirty, err := strconv.ParseFloat(primary.SQL("SELECT count(*) / 128.0 FROM pg_buffercache WHERE isdirty"), 64)
	if err != nil {
		r.t.Fatal(err)
	}
	r.result.Add(Dirty, dirty)
}

var tpsLine = regexp.MustCompile(`tps = ([0-9.]+)`)

func throughput(t *testing.T, c *lab.Cluster, host string, port int, script string) float64 {
	out := output(t, pgbench(t.Context(), c, host, port, "--no-vacuum", "--client=8", "--protocol=prepared", "--time=4", "--builtin="+script))
	tps, err := strconv.ParseFloat(tpsLine.FindStringSubmatch(out)[1], 64)
	if err != nil {
		t.Fatal(err)
	}
	return tps
}

// compare runs the two in turns, so that what else changes hits both alike.
func compare(rounds int, result *Result, ours, theirs func() float64) {
	for round := range rounds {
		var a, b float64
		if round%2 == 0 {
			a, b = ours(), theirs()
		} else {
			b, a = theirs(), ours()
		}
		result.Add(Throughput, a)
		result.Add(Share, 100*a/b)
	}
}

func loaded(t *testing.T, setup Setup) (*lab.Cluster, System, *lab.Node) {
	c, system := setup.hosts(t)
	system.Form(func(first *lab.Node) {
		output(t, pgbench(t.Context(), c, first.Addr, lab.PostgresPort, "--initialize", "--scale=8"))
	})
	primary, _ := system.Settle()
	throughput(t, c, primary.Addr, lab.PostgresPort, "tpcb-like") // the first writes to each page cost more
	return c, system, primary
}

// Overhead compares pgbench on the same servers with the agents running, and
// with the cluster paused and the agents gone.
func Overhead(t *testing.T, setup Setup, rounds int, result *Result) {
	c, system, primary := loaded(t, setup)
	measure := func() float64 {
		time.Sleep(time.Second)
		return throughput(t, c, primary.Addr, lab.PostgresPort, "tpcb-like")
	}
	compare(rounds, result, measure, func() float64 {
		primary.Pgha("pause").Succeeds()
		for _, n := range c.Nodes {
			n.Signal(syscall.SIGTERM, n.AgentPID())
			n.WaitAgentExit()
		}
		tps := measure()
		for _, n := range c.Nodes {
			system.Restart(n)
		}
		primary.WaitStatus("there is a quorum", func(s lab.Status) bool { return s.Quorum })
		primary.Pgha("resume").Succeeds()
		c.WaitHealthy()
		return tps
	})
}

// Proxies compares read-only pgbench through pgha's proxy, and through HAProxy on the same host.
func Proxies(t *testing.T, setup Setup, rounds int, result *Result) {
	const ours, theirs = 6432, 5000
	setup.Tables = func(n *lab.Node) map[string]lab.Table {
		return map[string]lab.Table{"proxy": {"primary": fmt.Sprint(n.Addr, ":", ours)}}
	}
	c, _, primary := loaded(t, setup)
	host := c.Except(primary)[0]
	primary.Pgha("config", "set", `postgresql.pg_hba=["host all postgres samenet trust"]`).Succeeds()
	path := filepath.Join(host.SocketDir, "haproxy.cfg")
	host.WriteFile(path, fmt.Sprintf("global\n maxconn 100\nlisten primary\n mode tcp\n timeout connect 4s\n timeout client 1m\n timeout server 1m\n bind %s:%d\n server primary %s:%d\n",
		host.Addr, theirs, primary.Addr, lab.PostgresPort))
	host.Begin(lab.Command{Args: []string{lab.Tool(t, "haproxy"), "-f", path}})
	until(t, "HAProxy passes queries on", func() bool {
		return pgbench(t.Context(), c, host.Addr, theirs, "--no-vacuum", "--select-only", "--transactions=1").Run() == nil
	})
	through := func(port int) func() float64 {
		return func() float64 { return throughput(t, c, host.Addr, port, "select-only") }
	}
	compare(rounds, result, through(ours), through(theirs))
}
