package demo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const (
	// writeInterval is also the resolution of the measured outage.
	writeInterval  = 5 * time.Millisecond
	redialInterval = 50 * time.Millisecond
	writeTimeout   = 2 * time.Second
)

// An ack is a commit that a server confirmed to the client.
type ack struct {
	row int64
	by  *node
	at  time.Time
}

// A load writes to every node all the time. It asks no one who the primary is,
// so it would notice two of them.
type load struct {
	cancel  context.CancelFunc
	writers sync.WaitGroup
	lastRow atomic.Int64

	mu    sync.Mutex
	acked []ack // in order of time
}

func startLoad(ctx context.Context, nodes []*node, primary *node) (*load, error) {
	if _, err := primary.query(ctx, "CREATE TABLE demo (id bigint PRIMARY KEY, written_by text NOT NULL)"); err != nil {
		return nil, fmt.Errorf("create the demo's table on %s: %w", primary.name, err)
	}
	l := &load{}
	ctx, l.cancel = context.WithCancel(ctx)
	for _, n := range nodes {
		l.writers.Go(func() {
			for ctx.Err() == nil {
				l.write(ctx, n)
				time.Sleep(redialInterval)
			}
		})
	}
	return l, nil
}

// write uses one connection until it fails, as it is expected to in a failover.
func (l *load) write(ctx context.Context, n *node) {
	conn, err := n.connect(ctx)
	if err != nil {
		return
	}
	defer func() { _ = conn.Close(ctx) }()
	for l.attempt(ctx, n, conn) == nil {
		time.Sleep(writeInterval)
	}
}

func (l *load) attempt(ctx context.Context, n *node, conn *pgconn.PgConn) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	// Asking first keeps a standby's log free of refused inserts.
	if standby, err := query(ctx, conn, "SELECT 1 WHERE pg_is_in_recovery()"); err != nil || len(standby) > 0 {
		return err
	}
	row := l.lastRow.Add(1)
	if _, err := query(ctx, conn, "INSERT INTO demo VALUES ($1, $2)", strconv.AppendInt(nil, row, 10), []byte(n.name)); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.acked = append(l.acked, ack{row, n, time.Now()})
	return nil
}

func (l *load) acks() []ack {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.acked)
}

// stop ends the load and returns all its acks. It may be called again.
func (l *load) stop() []ack {
	l.cancel()
	l.writers.Wait()
	return l.acks()
}

// handover finds the old primary's last ack and its successor's first.
func handover(acks []ack, old *node) (last, first ack, err error) {
	i := slices.IndexFunc(acks, func(a ack) bool { return a.by != old })
	switch {
	case i < 0:
		return last, first, errors.New("no other node has acknowledged a write")
	case i == 0 || slices.ContainsFunc(acks[i:], func(a ack) bool { return a.by == old }):
		return last, first, fmt.Errorf("%s acknowledged a write after %s had taken over; please report this with the logs above", old.name, acks[i].by.name)
	}
	return acks[i-1], acks[i], nil
}

// commonRows returns the table's ids in order, if all nodes agree on them.
func commonRows(ctx context.Context, nodes []*node) ([]int64, error) {
	copies := make([][]int64, len(nodes))
	for i, n := range nodes {
		rows, err := n.query(ctx, "SELECT id FROM demo ORDER BY id")
		for _, row := range rows {
			id, parseErr := strconv.ParseInt(string(row[0]), 10, 64)
			copies[i], err = append(copies[i], id), errors.Join(err, parseErr)
		}
		if err != nil {
			return nil, fmt.Errorf("read the rows on %s: %w", n.name, err)
		}
		if !slices.Equal(copies[i], copies[0]) {
			return nil, fmt.Errorf("the %d rows on %s differ from the %d on %s", len(copies[i]), n.name, len(copies[0]), nodes[0].name)
		}
	}
	return copies[0], nil
}

func countLost(acks []ack, sortedRows []int64) (lost int) {
	for _, a := range acks {
		if _, found := slices.BinarySearch(sortedRows, a.row); !found {
			lost++
		}
	}
	return lost
}

func (n *node) connect(ctx context.Context) (*pgconn.PgConn, error) {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	return pgconn.Connect(ctx, fmt.Sprintf("host=%s port=%d user=postgres password=%s dbname=postgres sslmode=disable",
		loopback, n.postgresPort, n.password))
}

func (n *node) query(ctx context.Context, sql string) ([][][]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	conn, err := n.connect(ctx)
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close(ctx) }()
	return query(ctx, conn, sql)
}

// query does without pgx's upper layer, which would add megabytes to every agent's memory.
func query(ctx context.Context, conn *pgconn.PgConn, sql string, args ...[]byte) ([][][]byte, error) {
	result := conn.ExecParams(ctx, sql, args, nil, nil, nil).Read()
	return result.Rows, result.Err
}
