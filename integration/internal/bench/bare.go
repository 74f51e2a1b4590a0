package bench

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

// bare does what a manager must, in the plainest way and with no agreement to
// reach. It is told of a fault, and checks nothing.
type bare struct {
	t       *testing.T
	c       *lab.Cluster
	setup   Setup
	primary *lab.Node
	servers map[*lab.Node]*lab.Process
}

// Bare is the floor: PostgreSQL driven by a script.
func Bare(t *testing.T, c *lab.Cluster, setup Setup) System {
	return &bare{t: t, c: c, setup: setup, primary: c.Nodes[0], servers: map[*lab.Node]*lab.Process{}}
}

func (b *bare) Form(seed func(*lab.Node)) {
	first := b.primary
	first.Tool("initdb", "--pgdata", first.DataDir, "--username=postgres", "--data-checksums", "--encoding=UTF8", "--locale=C.UTF-8", "--auth=trust").Succeeds()
	first.WriteFile(filepath.Join(first.DataDir, "pg_hba.conf"), "host all all samenet trust\nhost replication all samenet trust\n")
	b.start(first)
	until(b.t, "the first server answers", first.Writable)
	if seed != nil {
		seed(first)
	}
	clones := map[*lab.Node]*lab.Process{}
	for _, n := range b.c.Except(first) {
		clones[n] = n.Begin(lab.Command{Args: []string{
			filepath.Join(b.c.BinDir(), "pg_basebackup"), "--pgdata", n.DataDir, "--dbname", b.conninfo(n), "--checkpoint=fast", "--no-manifest",
		}})
	}
	for n, clone := range clones {
		clone.Wait().Succeeds()
		b.start(n)
	}
	b.Settle()
}

func (b *bare) conninfo(n *lab.Node) string {
	return fmt.Sprintf("host=%s user=postgres application_name=%s", b.primary.Addr, n.Name)
}

func (b *bare) configure(n *lab.Node) {
	parameters := b.setup.parameters()
	maps.Copy(parameters, lab.Table{
		"listen_addresses": n.Addr, "unix_socket_directories": n.SocketDir, "wal_log_hints": "on",
		"wal_keep_size": "128MB", "wal_retrieve_retry_interval": "500ms",
	})
	if n != b.primary {
		parameters["primary_conninfo"] = b.conninfo(n)
	}
	if b.setup.Mode != "off" {
		parameters["synchronous_standby_names"] = "*"
	}
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(parameters)) {
		fmt.Fprintf(&text, "%s = '%v'\n", name, parameters[name])
	}
	b.write(n, "postgresql.auto.conf", text.String())
}

// write does not sync: the script has nothing to remember.
func (b *bare) write(n *lab.Node, name, content string) {
	if err := os.WriteFile(filepath.Join(n.DataDir, name), []byte(content), 0o644); err != nil {
		b.t.Fatal(err)
	}
}

func (b *bare) start(n *lab.Node) {
	b.configure(n)
	if n != b.primary {
		n.WriteFile(filepath.Join(n.DataDir, "standby.signal"), "")
	}
	b.servers[n] = n.Begin(lab.Command{Args: []string{filepath.Join(b.c.BinDir(), "postgres"), "-D", n.DataDir}})
}

func (b *bare) Settle() (primary, standby *lab.Node) { return roles(b.t, b.c, b.setup.Mode) }

// promote points the other running standbys at the new primary in the same breath.
func (b *bare) promote(to *lab.Node) {
	old := b.primary
	b.primary = to
	b.write(to, "promote", "")
	to.Signal(syscall.SIGUSR1, to.PostmasterPID())
	for _, n := range b.c.Except(old, to) {
		b.configure(n)
		n.Signal(syscall.SIGHUP, n.PostmasterPID())
	}
	// A standby that takes the signal while it streams first sleeps out its retry interval.
	postmaster := to.PostmasterPID()
	until(b.t, "the promotion is under way", func() bool {
		_, err := os.Stat(filepath.Join(to.DataDir, "standby.signal"))
		return err != nil || syscall.Kill(postmaster, syscall.SIGUSR1) != nil
	})
}

func (b *bare) Switchover(primary, to *lab.Node) {
	primary.SQL("CHECKPOINT")
	primary.Signal(syscall.SIGINT, primary.PostmasterPID())
	b.servers[primary].Wait()
	b.promote(to)
	b.start(primary)
}

func (b *bare) Lost(primary *lab.Node) time.Time {
	told := time.Now()
	const received = "SELECT lpad((pg_last_wal_receive_lsn() - '0/0')::text, 20, '0')"
	b.promote(slices.MaxFunc(b.c.Except(primary), func(x, y *lab.Node) int { return strings.Compare(x.SQL(received), y.SQL(received)) }))
	return told
}

func (b *bare) Restart(n *lab.Node) {
	b.primary.SQL("CHECKPOINT")
	n.Remove(filepath.Join(n.DataDir, "postmaster.pid"))
	n.Tool("pg_rewind", "--target-pgdata", n.DataDir, "--source-server", b.conninfo(n)).Succeeds()
	b.start(n)
}

func (*bare) Period() time.Duration { return 100 * time.Millisecond }
