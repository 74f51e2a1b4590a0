// Package postgres operates one PostgreSQL server: it probes, configures,
// promotes, clones and rewinds it. It holds no policy, and starting and
// stopping go through the guard.
package postgres

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/guard"
)

// The roles that pgha makes for itself.
const (
	// agentRole has no password, and logs in by peer authentication only.
	agentRole       = "pgha_agent"
	replicationRole = "pgha_replicator"
	rewindRole      = "pgha_rewind"

	// ownDatabase is the one that they connect to.
	ownDatabase = "postgres"
)

const (
	standbySignal  = "standby.signal"
	recoverySignal = "recovery.signal"
	promoteSignal  = "promote"
	backupLabel    = "backup_label"
	controlFile    = "global/pg_control"
	pidFile        = "postmaster.pid"
)

// Server is the server of one node.
type Server struct {
	node config.Node
	// major picks the binaries for an empty data directory; 0 means the newest.
	major atomic.Int64
	// logStart is the size of the log at the last start.
	logStart atomic.Int64
}

// New returns the server that a node file describes. major is the cluster's
// PostgreSQL version, or 0 if there is no cluster yet.
func New(node config.Node, major int) *Server {
	s := &Server{node: node}
	s.SetMajor(major)
	return s
}

// SetMajor notes the cluster's PostgreSQL version, which an upgrade changes.
func (s *Server) SetMajor(major int) { s.major.Store(int64(major)) }

// ClearEnvironment unsets the variables that would redirect pgha's own
// connections, or those of the tools and the server that it starts.
func ClearEnvironment() {
	for _, name := range []string{
		"PGDATA", "PGHOST", "PGHOSTADDR", "PGPORT", "PGDATABASE", "PGUSER", "PGPASSWORD", "PGPASSFILE", "PGSERVICE",
		"PGOPTIONS", "PGAPPNAME", "PGTARGETSESSIONATTRS", "PGREQUIREAUTH", "PGCONNECT_TIMEOUT",
	} {
		_ = os.Unsetenv(name)
	}
}

// DataDir is the data directory with its links resolved, as /proc shows it.
func (s *Server) DataDir() string {
	if resolved, err := filepath.EvalSymlinks(s.node.Postgres.DataDir); err == nil {
		return resolved
	}
	return s.node.Postgres.DataDir
}

func (s *Server) path(name string) string { return filepath.Join(s.node.Postgres.DataDir, name) }

// confPath is that of one of the configuration files, but for postgresql.auto.conf.
func (s *Server) confPath(name string) string {
	return filepath.Join(cmp.Or(s.node.Postgres.ConfigDir, s.node.Postgres.DataDir), name)
}

func (s *Server) statePath(name string) string { return filepath.Join(s.node.StateDir, name) }

func (s *Server) has(name string) bool {
	_, err := os.Lstat(s.path(name))
	return err == nil
}

// Empty reports whether the data directory is missing or holds nothing.
func (s *Server) Empty() (bool, error) {
	if s.has("PG_VERSION") {
		return false, nil
	}
	entries, err := os.ReadDir(s.node.Postgres.DataDir)
	if errors.Is(err, fs.ErrNotExist) {
		return true, nil
	}
	return err == nil && len(entries) == 0, err
}

// Running reports whether any PostgreSQL process works in the data directory.
func (s *Server) Running() bool { return guard.Running(s.DataDir()) }
