// Package bench times the same faults, with the same clients and hosts, under
// pgha, under Patroni, and under a script that drives a bare PostgreSQL.
package bench

import (
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

// A System manages PostgreSQL on the hosts of a cluster.
type System interface {
	// Form takes the empty hosts to a healthy cluster. seed, if set, fills the
	// first one's database before the others copy it.
	Form(seed func(primary *lab.Node))
	// Settle waits for the steady state. standby is a synchronous one, if any is.
	Settle() (primary, standby *lab.Node)
	// Switchover returns when the command does.
	Switchover(primary, to *lab.Node)
	// Lost is told of a primary's loss, and returns the moment from which its
	// outage counts. A system that finds out by itself returns the zero time.
	Lost(primary *lab.Node) time.Time
	// Restart starts the system on a host that has been booted.
	Restart(n *lab.Node)
	// Period is the length of its cycle. A fault falls anywhere in it.
	Period() time.Duration
}

// A Setup is a system, and the cluster that it gets.
type Setup struct {
	Name string
	New  func(*testing.T, *lab.Cluster, Setup) System

	// Mode is synchronous_mode: on, off or quorum.
	Mode  string
	TTL   time.Duration
	Nodes int
	Delay time.Duration
	// Parameters are PostgreSQL's.
	Parameters lab.Table
	// Tables adds to pgha's node files.
	Tables func(*lab.Node) map[string]lab.Table
}

// hosts returns empty hosts, and the system that is to manage them.
func (s Setup) hosts(t *testing.T) (*lab.Cluster, System) {
	c := lab.New(t, lab.Options{
		Measured: true, Nodes: s.Nodes, TTL: s.TTL, Delay: s.Delay, Tables: s.Tables,
		Settings: lab.Table{"synchronous_mode": s.Mode}, Parameters: s.parameters(),
	})
	return c, s.New(t, c, s)
}

func (s Setup) parameters() lab.Table {
	parameters := lab.Table{"shared_buffers": "128MB"}
	maps.Copy(parameters, s.Parameters)
	return parameters
}

// until is for waits that are timed: it asks more often than the lab's own do.
func until(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for giveUp := time.Now().Add(10 * time.Minute); !holds(); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(giveUp) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

// streams asks the standby too, since a sender outlives a host that lost power.
func streams(standby, primary *lab.Node) bool {
	return yields(standby, "SELECT count(*) = 1 FROM pg_stat_wal_receiver WHERE status = 'streaming' AND sender_host = '"+primary.Addr+"'") &&
		yields(primary, "SELECT count(*) > 0 FROM pg_stat_replication WHERE state = 'streaming' AND application_name = '"+standby.Name+"'")
}

func yields(n *lab.Node, query string) bool {
	values, err := n.Query(query)
	return err == nil && len(values) == 1 && values[0] == "t"
}

// roles goes by PostgreSQL alone: it waits until all stream from one primary,
// which has a synchronous standby if mode calls for one.
func roles(t *testing.T, c *lab.Cluster, mode string) (primary, standby *lab.Node) {
	t.Helper()
	until(t, "all standbys stream", func() bool {
		i := slices.IndexFunc(c.Nodes, (*lab.Node).Writable)
		if i < 0 {
			return false
		}
		primary = c.Nodes[i]
		standbys := c.Except(primary)
		if slices.ContainsFunc(standbys, func(n *lab.Node) bool { return !streams(n, primary) }) {
			return false
		}
		names, _ := primary.Query("SELECT application_name FROM pg_stat_replication WHERE sync_state IN ('sync', 'quorum')")
		if standby = standbys[0]; len(names) > 0 {
			standby = c.Node(names[0])
		}
		return mode == "off" || len(names) > 0
	})
	return primary, standby
}
