package lab

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const connectTimeout = 2 * time.Second

// Connect opens a superuser connection from the test to the host.
func (n *Node) Connect(ctx context.Context, password string) (*pgconn.PgConn, error) {
	return n.ConnectWith(ctx, password, "")
}

// ConnectWith is Connect with keywords that overrule those of its connection string.
func (n *Node) ConnectWith(ctx context.Context, password, keywords string) (*pgconn.PgConn, error) {
	config, err := pgconn.ParseConfig(fmt.Sprintf(
		"host=%s port=%d user=postgres dbname=postgres sslmode=disable target_session_attrs=any %s", n.Addr, PostgresPort, keywords))
	if err != nil {
		return nil, err
	}
	config.Password = password
	return pgconn.ConnectConfig(ctx, config)
}

func (n *Node) connect(timeout time.Duration) (*pgconn.PgConn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return n.Connect(ctx, Password)
}

// column runs statements and returns the last one's first column, as text.
func column(conn *pgconn.PgConn, timeout time.Duration, sql string) ([]string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	results, err := conn.Exec(ctx, sql).ReadAll()
	if err != nil {
		return nil, err
	}
	var values []string
	for _, row := range results[len(results)-1].Rows {
		values = append(values, string(row[0]))
	}
	return values, nil
}

func hangUp(conn *pgconn.PgConn) {
	ctx, cancel := context.WithTimeout(context.Background(), connectTimeout)
	defer cancel()
	conn.Close(ctx)
}

// Query runs statements on a new connection, and returns the first column of
// the last one as text.
func (n *Node) Query(sql string) ([]string, error) {
	if n.ns == nil {
		return nil, fmt.Errorf("%s is off", n)
	}
	conn, err := n.connect(5 * connectTimeout)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", n, err)
	}
	defer hangUp(conn)
	values, err := column(conn, patience, sql)
	if err != nil {
		return nil, fmt.Errorf("%s: %s: %w", n, sql, err)
	}
	return values, nil
}

// SQL runs statements that must succeed, and returns the last one's first value, if any.
func (n *Node) SQL(sql string) string {
	n.c.t.Helper()
	values, err := n.Query(sql)
	must(n.c.t, err)
	if len(values) == 0 {
		return ""
	}
	return values[0]
}

// holds returns nil if the query yields true.
func (n *Node) holds(sql string) error {
	values, err := n.Query(sql)
	if err == nil && (len(values) != 1 || values[0] != "t") {
		return fmt.Errorf("%s: %s yields %q", n, sql, values)
	}
	return err
}

// WaitSQL waits until the query yields true.
func (n *Node) WaitSQL(sql string) {
	n.c.t.Helper()
	n.c.Eventually("a query yields true", func() error { return n.holds(sql) })
}

// Writable reports whether the host runs a server that is out of recovery.
func (n *Node) Writable() bool {
	return n.holds("SELECT NOT pg_is_in_recovery()") == nil
}

// WaitReplayed waits until the standbys (by default, all) have replayed all
// that the node had flushed at the call.
func (n *Node) WaitReplayed(standbys ...*Node) {
	n.c.t.Helper()
	lsn := n.SQL("SELECT pg_current_wal_flush_lsn()")
	for _, standby := range n.c.dataNodes(standbys) {
		if standby != n {
			standby.WaitSQL("SELECT pg_last_wal_replay_lsn() >= '" + lsn + "'")
		}
	}
}

// WaitEqual waits until the table has the same rows on the nodes (by default, all).
func (c *Cluster) WaitEqual(table string, nodes ...*Node) {
	c.t.Helper()
	nodes = c.dataNodes(nodes)
	digest := "SELECT count(*) || ' rows, ' || md5(coalesce(string_agg(r::text, ',' ORDER BY r::text), '')) FROM " + table + " r"
	c.Eventually("all copies of "+table+" are equal", func() error {
		var first string
		for i, n := range nodes {
			values, err := n.Query(digest)
			switch {
			case err != nil:
				return err
			case i == 0:
				first = values[0]
			case values[0] != first:
				return fmt.Errorf("%s has %s; %s has %s", nodes[0], first, n, values[0])
			}
		}
		return nil
	})
}
