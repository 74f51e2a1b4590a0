package lab

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const (
	loadTable = "lab_load"

	// lab_write returns its timeline and transaction. On a standby it returns
	// null, where a plain INSERT would flood the server's log with errors.
	loadSchema = `
CREATE TABLE ` + loadTable + ` (id bigint PRIMARY KEY);
CREATE FUNCTION lab_write(id bigint) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
	IF current_setting('transaction_read_only')::bool THEN
		RETURN NULL;
	END IF;
	INSERT INTO ` + loadTable + ` VALUES (id);
	RETURN ('x' || left(pg_walfile_name(pg_current_wal_insert_lsn()), 8))::bit(32)::int || ' ' || pg_current_xact_id();
END $$`
)

// pace is how a writer waits: between writes, between connections, and for an answer.
type pace struct{ write, reconnect, timeout time.Duration }

var (
	testPace     = pace{15 * time.Millisecond, 50 * time.Millisecond, 3 * time.Second}
	measuredPace = pace{5 * time.Millisecond, 20 * time.Millisecond, patience}
)

// A Load has one writer for each data node. Each tries its own node all the
// time, whatever its role, and so notices any moment at which it takes writes.
type Load struct {
	c       *Cluster
	pace    pace
	cancel  context.CancelFunc
	writers sync.WaitGroup
	lastID  atomic.Int64

	mu       sync.Mutex
	acks     []Ack
	drops    map[*Node][]error
	failures map[*Node]int
}

// StartLoad returns once primary has acknowledged writes, and every standby has the table.
func (c *Cluster) StartLoad(primary *Node) *Load {
	c.t.Helper()
	primary.SQL(loadSchema)
	primary.WaitReplayed()
	ctx, cancel := context.WithCancel(context.Background())
	l := &Load{c: c, pace: testPace, cancel: cancel, drops: map[*Node][]error{}, failures: map[*Node]int{}}
	if c.options.Measured {
		l.pace = measuredPace
	}
	for _, n := range c.dataNodes(nil) {
		l.writers.Go(func() { l.write(ctx, n) })
	}
	c.t.Cleanup(l.Stop)
	l.WaitWrites(primary)
	return l
}

// Stop ends the writers, after the writes that they have in flight.
func (l *Load) Stop() {
	l.cancel()
	l.writers.Wait()
}

func (l *Load) write(ctx context.Context, n *Node) {
	for ; ctx.Err() == nil; time.Sleep(l.pace.reconnect) {
		conn, err := n.connect(connectTimeout)
		if err != nil {
			l.mu.Lock()
			l.failures[n]++
			l.mu.Unlock()
			continue
		}
		for ; ctx.Err() == nil && !conn.IsClosed(); time.Sleep(l.pace.write) {
			l.writeOnce(conn, n)
		}
		hangUp(conn)
	}
}

func (l *Load) writeOnce(conn *pgconn.PgConn, n *Node) {
	ack := Ack{ID: l.lastID.Add(1), Node: n, Sent: time.Now()}
	values, err := column(conn, l.pace.timeout, fmt.Sprintf("SELECT lab_write(%d)", ack.ID))
	ack.Acked = time.Now()

	l.mu.Lock()
	defer l.mu.Unlock()
	// The writer gives up on a slow commit, which says nothing of the server.
	if err != nil && !pgconn.Timeout(err) {
		l.failures[n]++
	}
	switch {
	case err == nil && values[0] != "":
		_, _ = fmt.Sscan(values[0], &ack.Timeline, &ack.XID) // The function returns two numbers.
		l.acks = append(l.acks, ack)
	// On a time-out it is the writer that hangs up, which a slow machine can cause.
	case err != nil && conn.IsClosed() && !pgconn.Timeout(err):
		l.drops[n] = append(l.drops[n], err)
	}
}

// Acks returns the commits acknowledged so far.
func (l *Load) Acks() []Ack { return l.AcksAfter(0) }

// AcksAfter is Acks without the first so many.
func (l *Load) AcksAfter(count int) []Ack {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.acks[count:])
}

// WaitWrites waits until one of the nodes (by default, any) has acknowledged a
// run of commits sent after the call, and returns that node.
func (l *Load) WaitWrites(among ...*Node) (writer *Node) {
	const run = 20
	l.c.t.Helper()
	among = l.c.dataNodes(among)
	l.mu.Lock()
	since, earlier := time.Now(), len(l.acks)
	l.mu.Unlock()
	l.c.Eventually(fmt.Sprintf("one of %v takes writes", among), func() error {
		counts := map[*Node]int{}
		for _, ack := range l.AcksAfter(earlier) {
			if ack.Sent.After(since) {
				counts[ack.Node]++
			}
		}
		for _, writer = range among {
			if counts[writer] >= run {
				return nil
			}
		}
		return fmt.Errorf("commits acknowledged meanwhile: %v", counts)
	})
	return writer
}
