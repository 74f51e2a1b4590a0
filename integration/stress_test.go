package integration

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"runtime"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgha/pgha/integration/internal/lab"
)

// A stressed cluster has the default settings, and must keep its primary.
type stressed struct {
	t       *testing.T
	c       *lab.Cluster
	load    *lab.Load
	primary *lab.Node
	// phase is how long each kind of stress lasts. PGHA_STRESS_PHASE sets it.
	phase  time.Duration
	before string
}

func startStressed(t *testing.T) *stressed {
	c := lab.Start(t, lab.Options{PipedLogs: true})
	s := &stressed{t: t, c: c, primary: c.Nodes[0], phase: fromEnv(t, "PGHA_STRESS_PHASE", "6s", time.ParseDuration)}
	s.load = c.StartLoad(s.primary)
	s.before = s.reign()
	return s
}

// reign is all that a failover or a restart would change.
func (s *stressed) reign() string {
	status := s.primary.Status()
	reign := fmt.Sprintf("primary %s, timeline %d", status.Primary, status.Member(s.primary).Timeline)
	for _, n := range s.c.Nodes {
		// The promise names the last epoch that the member acked.
		reign += fmt.Sprintf("; %s has postmaster %d, promise %s", n, n.PostmasterPID(), n.ReadFile(filepath.Join(n.StateDir, "raft", "promise.json")))
	}
	return reign
}

func (s *stressed) hold(d time.Duration) {
	s.t.Helper()
	s.c.Throughout(d, "the primary keeps its connections", func() error { return errors.Join(s.load.Drops(s.primary)...) })
}

// repeat runs a cycle of stress until the phase is over.
func (s *stressed) repeat(cycle func(i int)) {
	for i, end := 0, time.Now().Add(s.phase); time.Now().Before(end); i++ {
		cycle(i)
	}
}

// unmoved ends a phase.
func (s *stressed) unmoved(stress string) {
	s.t.Helper()
	s.c.WaitHealthy()
	s.load.WaitWrites()
	s.load.CheckNoDrops(s.c.Nodes...)
	if expect(s.t, "after "+stress, s.reign(), s.before); s.t.Failed() {
		s.t.FailNow()
	}
	s.t.Logf("no failover and no dropped connection in %s of %s", s.phase, stress)
}

func (s *stressed) finish() {
	s.load.Finish()
	s.load.CheckPresent(s.primary, s.load.Acks())
}

// It is not parallel, so no other test runs while it has the machine saturated.
func TestNoNeedlessFailoverOnSaturatedHosts(t *testing.T) {
	s := startStressed(t)
	pgbench := func(args ...string) lab.Command {
		return lab.Command{Args: append([]string{filepath.Join(s.c.BinDir(), "pgbench"), "-h", s.primary.SocketDir}, args...)}
	}
	s.primary.Run(pgbench("--initialize")).Succeeds()

	seconds := strconv.Itoa(max(1, int(s.phase.Seconds())))
	var hogs []*lab.Process
	hog := func(n *lab.Node, script string) {
		hogs = append(hogs, n.Begin(lab.Command{Args: []string{"timeout", seconds, "sh", "-c", script, "hog", n.StateDir + ".hog"}}))
	}
	clients := s.primary.Begin(pgbench("--client=16", "--no-vacuum", "--time="+seconds))
	for range 8 * runtime.NumCPU() {
		hog(s.primary, "while :; do :; done")
	}
	for _, n := range s.c.Nodes {
		hog(n, `while dd if=/dev/zero of="$1.bulk" bs=1M count=128 conv=fsync status=none; do :; done`)
		hog(n, `while dd if=/dev/zero of="$1.sync" bs=8k count=1000 oflag=sync status=none; do :; done`)
	}
	s.hold(s.phase)
	for _, p := range hogs {
		p.Wait().Exits(124) // It ran until its time was up.
	}
	clients.Wait().Succeeds()
	s.unmoved("saturated processors and disks")
	s.finish()
}

func TestNoNeedlessFailoverUnderStress(t *testing.T) {
	t.Parallel()
	s := startStressed(t)

	s.c.LosePackets(20)
	s.hold(s.phase)
	s.c.Heal()
	s.unmoved("20% packet loss")

	s.repeat(s.blackout)
	s.unmoved("blackouts of one second")

	s.blockLogs()
	s.unmoved("blocked log pipes")

	// The lab's disks are in memory, and no load makes them as slow as a real one.
	s.repeat(func(int) {
		for _, n := range s.c.Nodes {
			n.Freeze()
		}
		s.hold(lab.DefaultTTL + time.Second)
		for _, n := range s.c.Nodes {
			n.Thaw()
		}
		s.load.WaitWrites(s.primary)
	})
	s.unmoved("disks that stall for longer than the lease")

	// A short phase must outlast this too, or failed probes would not show.
	if s.phase < time.Minute {
		set(s.primary, "primary_start_timeout=5s")
	}
	s.takeEverySlot()
	s.unmoved("every connection slot taken")
	s.finish()
}

// blackout cuts off the primary and every host by turns.
func (s *stressed) blackout(turn int) {
	if turn%2 == 0 {
		s.c.Blackout(time.Second, s.c.Nodes...)
	} else {
		s.c.Blackout(time.Second, s.primary)
	}
	s.hold(time.Second)
}

func (s *stressed) blockLogs() {
	var unblock []func()
	for _, n := range s.c.Nodes {
		unblock = append(unblock, n.BlockLog())
	}
	logged := s.primary.AgentLogSize()
	s.repeat(func(int) {
		// Each reload logs a line.
		for _, n := range s.c.Nodes {
			n.Signal(syscall.SIGHUP, n.AgentPID())
		}
		s.hold(time.Second)
	})
	s.c.WaitHealthy()
	expect(s.t, "size of the blocked log", s.primary.AgentLogSize(), logged)
	for _, f := range unblock {
		f()
	}
	s.c.Eventually("the lines that were held up arrive", func() error {
		if s.primary.AgentLogSize() == logged {
			return errors.New("the agent logged nothing")
		}
		return nil
	})
}

// takeEverySlot fills the primary with users, superusers and WAL senders, and
// then takes the slots of its agent and of its standbys too.
func (s *stressed) takeEverySlot() {
	ctx, cancel := context.WithTimeout(context.Background(), s.phase+5*time.Minute)
	defer cancel()
	s.primary.SQL("CREATE ROLE visitor LOGIN")
	var taken []*pgconn.PgConn
	defer func() {
		for _, conn := range taken {
			conn.Close(ctx)
		}
	}()
	fill := func(keywords string) {
		const tooManyConnections = "53300"
		for range 200 {
			conn, err := s.primary.ConnectWith(ctx, "", keywords)
			if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.Code == tooManyConnections {
				return
			}
			must(s.t, err)
			taken = append(taken, conn)
		}
		s.t.Fatalf("the server has no end of slots for %q", keywords)
	}
	admin, err := s.primary.Connect(ctx, "")
	must(s.t, err)
	defer admin.Close(ctx)
	evict := func(sessions, keywords string) {
		s.c.Eventually("no slot is left to the sessions with "+sessions, func() error {
			fill(keywords)
			result := admin.ExecParams(ctx, "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE "+sessions, nil, nil, nil, nil).Read()
			if fill(keywords); result.Err == nil && len(result.Rows) > 0 {
				return fmt.Errorf("there were %d", len(result.Rows))
			}
			return result.Err
		})
	}

	fill("user=visitor")
	s.load.WaitWrites(s.primary)
	s.c.BlockPort(lab.PostgresPort, s.primary)
	evict("backend_type = 'walsender' AND usename <> 'postgres'", "replication=database")
	s.c.Heal()
	evict("application_name = 'pgha'", "")
	s.primary.WaitStatus("the agent is turned away", func(status lab.Status) bool { return status.Warns("turns pgha away") })
	s.hold(s.phase)
	s.load.WaitWrites(s.primary)

	// Nor does an agent that has never had a session take it for a failure.
	s.primary.Signal(syscall.SIGUSR2, s.primary.AgentPID())
	s.hold(s.phase)
	s.load.WaitWrites(s.primary)
	for _, conn := range taken {
		must(s.t, conn.Ping(ctx))
	}
}
