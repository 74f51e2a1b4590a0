package integration

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

// shortPatience is a primary_start_timeout that is still well above the lease.
const shortPatience = 6 * time.Second

// pidOf returns the process id that a query yields.
func pidOf(t *testing.T, n *lab.Node, query string) int {
	t.Helper()
	pid, err := strconv.Atoi(n.SQL(query))
	must(t, err)
	return pid
}

func TestFailingPrimaryIsReplacedOnceByItsSynchronousStandby(t *testing.T) {
	t.Parallel()
	c := lab.New(t, lab.Options{Settings: lab.Table{"synchronous_mode": true, "primary_start_timeout": shortPatience.String()}})
	primary := c.Nodes[0]
	// With its state_dir on another disk, it can still change the synchronous set when its own hangs.
	primary.StateDir = filepath.Join(lab.TempDir(t), "state")
	primary.SetTags(nil)
	c.Form(c.Nodes...)
	load := c.StartLoad(c.WaitHealthy())

	replace := func(fault func(n, sync *lab.Node) (repair func())) {
		t.Helper()
		sync, other := standbys(c, primary)
		changes, failovers := len(sync.Events("sync", primary)), len(sync.Events("failover", nil))

		repair := fault(primary, sync)

		expect(t, "successor", load.WaitWrites(sync, other), sync)
		expect(t, "changes of the synchronous set by the failing primary", len(sync.Events("sync", primary))-changes, 0)
		repair()
		primary = settle(c, load)
		expect(t, "failovers", len(primary.Events("failover", nil))-failovers, 1)
	}

	// On a disk that really hangs, the WAL sender does too, and its standby seems to stall.
	replace(func(n, sync *lab.Node) func() {
		row := " FROM pg_stat_replication WHERE application_name = '" + sync.Name + "'"
		n.Signal(syscall.SIGSTOP, pidOf(t, n, "SELECT pid"+row))
		n.WaitSQL("SELECT flush_lsn < pg_current_wal_flush_lsn()" + row)
		n.Freeze()
		return n.Thaw
	})
	replace(func(n, _ *lab.Node) func() {
		n.TurnReadOnly()
		return func() {
			n.PowerOff()
			n.PowerOn()
		}
	})
	// The sessions that are open go on working, and only new ones hang.
	replace(func(n, _ *lab.Node) func() {
		n.Signal(syscall.SIGSTOP, n.PostmasterPID())
		return func() {}
	})
	replace(func(n, _ *lab.Node) func() {
		// The server adds files to the last.
		c.Eventually("the data directory is gone", func() error { return os.RemoveAll(n.DataDir) })
		return func() {
			waitReason(n, n, "the data directory is empty")
			expect(t, "data directories", len(glob(t, n.DataDir)), 0)
			n.Pgha("reinit", n.Name, "--yes").Succeeds()
		}
	})
	load.Finish()
}

func TestFullDiskMovesThePrimaryOnlyToAMemberWithRoom(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{
		// The last switch of WAL files below counts as 16 MB of lag if the server dies before sending it.
		TTL: shortTTL, Settings: lab.Table{"primary_start_timeout": shortPatience.String(), "maximum_lag_on_failover": "64MB"},
		Tags: map[string]lab.Table{"n2": {"failover_priority": 10}},
	})
	n1, n2, n3 := trio(c)
	createNotes(n1)
	free2, free3 := n2.NearlyFillDisk(48<<20), n3.NearlyFillDisk(48<<20)
	postmaster := n1.PostmasterPID()

	// With room in its current WAL file, the server stays up and only fails statements.
	free1 := n1.FillDisk()
	if _, err := n1.Query("CREATE TABLE more AS SELECT generate_series(1, 10000)"); err == nil || !strings.Contains(err.Error(), "No space left") {
		t.Fatalf("a write to the full disk: %v", err)
	}
	n2.WaitStatus("nobody could take over", func(s lab.Status) bool {
		return !s.Healthy && !s.Failover.Ready && strings.Contains(s.Failover.Reason, "n3 has no room")
	})
	c.Throughout(shortPatience+time.Second, "n1 stays the primary", noneWritable(n2, n3))
	expect(t, "postmaster", n1.PostmasterPID(), postmaster)

	free3()
	expect(t, "primary", c.WaitPrimary(n2, n3), n3)
	addNote(n3, "after")
	free1()
	free2()
	expect(t, "primary", c.WaitHealthy(), n3)
	expect(t, "failovers", len(n3.Events("failover", nil)), 1)

	// The Raft leader runs out of WAL under load, with its Raft log on the same disk.
	full := raftLeader(c, n3)
	switchTo(full)
	load := c.StartLoad(c.WaitHealthy())
	free := full.FillDisk()
	c.Eventually("the server has no WAL file left", func() error {
		if _, err := full.Query("SELECT pg_logical_emit_message(true, 'test', ''), pg_switch_wal()"); err == nil {
			return errors.New("it has")
		}
		return nil
	})
	primary := load.WaitWrites(c.Except(full)...)
	free()
	expect(t, "primary", c.WaitHealthy(), primary)
	expect(t, "failovers", len(primary.Events("failover", nil)), 2)
	load.Finish()
	expect(t, "notes", notes(primary), "after shared")
}

func TestRaftLeaderWhoseDiskHangsOrFillsIsReplaced(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 1, Witnesses: 2, TTL: shortTTL})
	n1 := c.Nodes[0]
	load := c.StartLoad(n1)
	days := 0
	// Only a leader that has something to write can find that its disk has failed.
	commitPast := func(leader *lab.Node) {
		c.Eventually("a change is committed under another leader than "+leader.Name, func() error {
			days++
			r := n1.Pgha("config", "set", fmt.Sprintf("fork_retention=%dd", days), "--no-wait", "--timeout", "5s")
			if s := n1.Status(); r.Code != 0 || s.RaftLeader == "" || s.RaftLeader == leader.Name {
				return fmt.Errorf("the leader is %q; %s", s.RaftLeader, r)
			}
			return nil
		})
	}
	leadingWitness := func() *lab.Node {
		for raftLeader(c, n1) == n1 {
			c.BlockRaft(n1)
			c.Nodes[1].WaitStatus("a witness leads", func(s lab.Status) bool { return s.Quorum && s.RaftLeader != n1.Name })
			c.Heal()
			c.WaitHealthy()
		}
		return raftLeader(c, n1)
	}

	leader := leadingWitness()
	leader.Freeze()
	commitPast(leader)
	leader.Thaw()
	c.WaitHealthy()

	leader = leadingWitness()
	free := leader.FillDisk()
	commitPast(leader)
	free()

	c.WaitHealthy()
	load.Finish()
	load.CheckNoDrops(n1)
}
