package postgres

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgha/pgha/postgres/wal"
)

var errNotReady = errors.New("PostgreSQL takes no connections yet")

// pidInfo is what a postmaster has written to its pid file.
type pidInfo struct {
	// written means that it has also set up its signal handlers.
	written, ready  bool
	port, socketDir string
}

func (s *Server) readPIDFile(postmaster int) pidInfo {
	content, _ := os.ReadFile(s.path(pidFile))
	lines := append(strings.Split(string(content), "\n"), make([]string, 8)...)
	if lines[0] != strconv.Itoa(postmaster) {
		return pidInfo{}
	}
	// pg_upgrade starts the server for itself with -b, and nobody else may touch it then.
	args, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", postmaster))
	ready := strings.TrimSpace(lines[7]) == "ready" && !strings.Contains(string(args), "\x00-b\x00")
	socketDir := lines[4]
	if socketDir != "" && !strings.HasPrefix(socketDir, "/") {
		socketDir = s.path(socketDir)
	}
	return pidInfo{written: true, ready: ready, port: lines[3], socketDir: socketDir}
}

// connect opens a session as the agent. It asks the pid file where, since a
// server that pgha did not start may listen elsewhere than the node file says.
func (s *Server) connect(ctx context.Context, postmaster int) (*pgconn.PgConn, error) {
	return s.connectAs(ctx, postmaster, agentRole, ownDatabase)
}

func (s *Server) connectAs(ctx context.Context, postmaster int, role, database string, more ...string) (*pgconn.PgConn, error) {
	local, err := s.localConninfo(postmaster, role, database, more...)
	if err != nil {
		return nil, err
	}
	return pgconn.Connect(ctx, local)
}

func (s *Server) localConninfo(postmaster int, role, database string, more ...string) (string, error) {
	info := s.readPIDFile(postmaster)
	if !info.ready {
		return "", errNotReady
	} else if info.socketDir == "" {
		return "", errors.New("it has no Unix socket, and needs a restart with one")
	}
	return conninfo(append([]string{
		"host", info.socketDir, "port", info.port, "user", role, "dbname", database,
		"sslmode", "disable", "application_name", "pgha", "search_path", "pg_catalog",
		// Whatever the operator has set, the agent neither waits, times out nor fills the log.
		"synchronous_commit", "local", "statement_timeout", "0", "lock_timeout", "0", "idle_session_timeout", "0",
		"default_transaction_isolation", "read committed", "default_transaction_read_only", "off", "jit", "off",
		"log_statement", "none", "log_min_duration_statement", "-1", "log_duration", "off",
	}, more...)...), nil
}

// knock has the postmaster fork a backend and answer, short of a login: that
// takes no connection slot.
func (s *Server) knock(ctx context.Context, postmaster int) error {
	info := s.readPIDFile(postmaster)
	if !info.ready {
		return nil
	}
	conn, err := (&net.Dialer{Timeout: queryTimeout}).DialContext(ctx, "unix", info.socketDir+"/.s.PGSQL."+info.port)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	_ = conn.SetDeadline(time.Now().Add(queryTimeout))
	request, _ := new(pgproto3.SSLRequest).Encode(nil)
	if _, err := conn.Write(request); err != nil {
		return err
	}
	_, err = io.ReadFull(conn, make([]byte, 1))
	return err
}

func closeSession(conn *pgconn.PgConn) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx)
}

// statement is SQL with its parameters.
type statement struct {
	sql  string
	args []string
}

// execute runs statements in a session of their own, and carries on after a failure.
func (s *Server) execute(ctx context.Context, postmaster int, statements ...statement) error {
	return s.executeIn(ctx, postmaster, ownDatabase, statements...)
}

func (s *Server) executeIn(ctx context.Context, postmaster int, database string, statements ...statement) error {
	conn, err := s.connectAs(ctx, postmaster, agentRole, database)
	if err != nil {
		return err
	}
	defer closeSession(conn)
	var first error
	for _, st := range statements {
		if err := conn.ExecParams(ctx, st.sql, asBytes(st.args), nil, nil, nil).Read().Err; first == nil {
			first = err
		}
	}
	return first
}

func asBytes(args []string) (values [][]byte) {
	for _, arg := range args {
		values = append(values, []byte(arg))
	}
	return values
}

// Checkpoint makes a checkpoint, and waits for it.
func (s *Server) Checkpoint(ctx context.Context, postmaster int) error {
	return s.execute(ctx, postmaster, statement{sql: "checkpoint"})
}

// Disconnect ends the replication connections of the named members, and of the given slots' clients.
func (s *Server) Disconnect(ctx context.Context, postmaster int, names, slots []string) error {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	var statements []statement
	// The first signal leaves a sender stuck on its full socket, saying goodbye. The second frees it.
	for _, name := range slices.Concat(names, names) {
		statements = append(statements, statement{
			"select pg_terminate_backend(pid, 50) from pg_stat_replication where usename = $1 and application_name = $2", []string{replicationRole, name},
		})
	}
	for _, slot := range slices.Concat(slots, slots) {
		statements = append(statements, statement{"select pg_terminate_backend(active_pid, 50)" + slotNamed + " and not " + isOccupied, []string{slot}})
	}
	return s.execute(ctx, postmaster, statements...)
}

// Barrier returns a position past every commit that did not wait for
// syncNames, which the server must have been told already.
//
// A new session proves that the postmaster has passed the reload on to all its
// children. Backends begin to wait only when the checkpointer says so, and a
// checkpoint that began after the reload proves that it has: the second does,
// for certain. The position is that of a new record, which no WAL sender can
// have sent before reading the new list.
func (s *Server) Barrier(ctx context.Context, postmaster int, syncNames string, checkpoint bool) (wal.LSN, error) {
	conn, err := s.connect(ctx, postmaster)
	if err != nil {
		return 0, err
	}
	defer closeSession(conn)
	queries := []string{"show " + syncParameter, "select pg_logical_emit_message(true, 'pgha', '')", "select pg_current_wal_flush_lsn()"}
	if checkpoint {
		queries = slices.Insert(queries, 1, "checkpoint", "checkpoint")
	}
	var value string
	for i, query := range queries {
		result := conn.ExecParams(ctx, query, nil, nil, nil, nil).Read()
		if result.Err != nil {
			return 0, result.Err
		}
		if len(result.Rows) > 0 {
			value = string(result.Rows[0][0])
		}
		if i == 0 && value != syncNames {
			return 0, fmt.Errorf("%s is %q, not %q", syncParameter, value, syncNames)
		}
	}
	return wal.ParseLSN(value)
}

// show reads a parameter of the running server.
func (s *Server) show(ctx context.Context, postmaster int, name string) (string, error) {
	conn, err := s.connect(ctx, postmaster)
	if err != nil {
		return "", err
	}
	defer closeSession(conn)
	result := conn.ExecParams(ctx, "select current_setting($1)", asBytes([]string{name}), nil, nil, nil).Read()
	if result.Err != nil {
		return "", result.Err
	}
	return string(result.Rows[0][0]), nil
}

// conninfo makes a connection string of keywords and their values.
func conninfo(pairs ...string) string {
	escape := strings.NewReplacer(`\`, `\\`, `'`, `\'`)
	var parts []string
	for i := 0; i < len(pairs); i += 2 {
		value := pairs[i+1]
		if value == "" || strings.ContainsAny(value, " \t\n\r\v\f\\'") {
			value = "'" + escape.Replace(value) + "'"
		}
		parts = append(parts, fmt.Sprintf("%s=%s", pairs[i], value))
	}
	return strings.Join(parts, " ")
}

// Source is another member's server.
type Source struct {
	Host string
	Port int
	// Slot is this member's replication slot there, if any.
	Slot string
}

// conninfoFor reaches a source as one of pgha's roles. The password stays in its file.
//
// patience is how long the source waits for this host. Without it, a sender
// whose socket to a dead host is full cannot even be terminated: it holds its
// slot, and with it the source's checkpoints, for a quarter of an hour.
func (s *Server) conninfoFor(source Source, role string, patience time.Duration, more ...string) string {
	return conninfo(append([]string{
		"host", source.Host, "port", strconv.Itoa(source.Port), "user", role, "passfile", s.statePath(passwordFile),
		// A host that vanishes sends no reset, and TCP alone would wait for many minutes.
		"connect_timeout", "3", "keepalives_idle", "3", "keepalives_interval", "1", "keepalives_count", "7", "tcp_user_timeout", "10000",
		// Compiling the query with which pg_rewind lists files takes far longer than running it.
		"options", fmt.Sprintf("-c wal_sender_timeout=%[1]d -c tcp_user_timeout=%[1]d -c statement_timeout=0 -c idle_session_timeout=0 -c jit=off", patience.Milliseconds()),
	}, more...)...)
}
