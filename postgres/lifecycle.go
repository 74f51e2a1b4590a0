package postgres

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/guard"
	"github.com/pgha/pgha/postgres/spawn"
	"github.com/pgha/pgha/postgres/wal"
)

// PrepareStart readies a stopped server, and returns how the guard should
// start it. Unless writable, it will start as a standby: one that follows newer
// timelines, unless ownTimeline.
func (s *Server) PrepareStart(data facts.Data, writable, ownTimeline bool) (guard.Command, error) {
	bin, err := s.BinDir()
	if err != nil {
		return guard.Command{}, err
	}
	if err := os.MkdirAll(s.node.Postgres.SocketDir, 0o755); err != nil {
		return guard.Command{}, fmt.Errorf("make postgres.socket_dir: %w", err)
	}
	if err := s.dropTornPIDFile(); err != nil {
		return guard.Command{}, err
	}
	if !writable {
		if err := s.MakeStandby(); err != nil {
			return guard.Command{}, err
		}
	}
	// Recovery aims for the newest history file. The stream brings back those that still apply.
	log := wal.Dir{Path: s.path("pg_wal")}
	if current := data.Position.Timeline; data.Consistent && current != 0 {
		for timeline := log.Newest(current); timeline > current; timeline-- {
			if err := durable.Remove(log.HistoryPath(timeline)); err != nil {
				return guard.Command{}, err
			}
		}
	}
	args := append([]string{filepath.Join(bin, "postgres")}, s.location()...)
	if ownTimeline && !writable {
		args = append(args, "-c", fmt.Sprint("recovery_target_timeline=", data.Position.Timeline))
	}
	s.markLog()
	return guard.Command{
		Args:     args,
		Env:      append(spawn.Environment(), s.stalePID()),
		Log:      s.statePath(logFile),
		Writable: writable,
	}, nil
}

// location is the options that keep the server with its own files, though a
// copied postgresql.conf may name others.
func (s *Server) location() []string {
	return []string{
		"-D", s.DataDir(), "-c", "data_directory=" + s.DataDir(), "-c", "config_file=" + s.confPath(mainFile),
		"-c", "hba_file=" + s.confPath(hbaFile), "-c", "ident_file=" + s.confPath(identFile),
	}
}

// configured reads a parameter from the server's files. Root may run the server only with -C first.
func (s *Server) configured(ctx context.Context, name string) (string, error) {
	lines, err := s.run(ctx, tool{name: "postgres", args: append([]string{"-C", name}, s.location()...)})
	if len(lines) == 0 {
		return "", err
	}
	return lines[len(lines)-1], err
}

// dropTornPIDFile removes a pid file that a power loss has left without a
// process id. PostgreSQL would never start over it.
func (s *Server) dropTornPIDFile() error {
	if !s.has(pidFile) || s.notedPID() != 0 || s.Running() {
		return nil
	}
	return durable.Remove(s.path(pidFile))
}

// stalePID tells PostgreSQL to disregard the process id in a pid file that was
// left behind. The guard has checked that no server runs, but after a reboot
// another process may have that id.
func (s *Server) stalePID() string { return "PG_GRANDPARENT_PID=" + strconv.Itoa(s.notedPID()) }

func (s *Server) notedPID() int {
	content, _ := os.ReadFile(s.path(pidFile))
	first, _, _ := strings.Cut(string(content), "\n")
	pid, _ := strconv.Atoi(strings.TrimPrefix(first, "-"))
	return pid
}

// MakeStandby makes a stopped server start read-only, whoever starts it.
func (s *Server) MakeStandby() error {
	for _, name := range []string{promoteSignal, recoverySignal} {
		if err := durable.Remove(s.path(name)); err != nil {
			return err
		}
	}
	if s.has(standbySignal) {
		return nil
	}
	return durable.WriteFile(s.path(standbySignal), nil)
}

// Reload has the postmaster read its configuration again. It is false if the
// postmaster is too young for a signal.
func (s *Server) Reload(postmaster int) bool { return s.signal(postmaster, syscall.SIGHUP) }

func (s *Server) signal(postmaster int, signal syscall.Signal) bool {
	return postmaster > 0 && s.readPIDFile(postmaster).written && syscall.Kill(postmaster, signal) == nil
}

// Promote asks a standby with the given history to promote onto timeline. It
// does not wait, and may have to be repeated for a server that has only just
// started. Unless that is pinned to its timeline, it must have chosen the one
// to recover on before any number is skipped.
func (s *Server) Promote(postmaster int, history wal.History, timeline uint32) error {
	if !s.has(standbySignal) {
		return nil
	}
	// PostgreSQL takes the first number that has no history file, and standbys
	// ask for the file of every number below it.
	log := wal.Dir{Path: s.path("pg_wal")}
	for earlier := uint32(2); earlier < timeline; earlier++ {
		if _, err := os.Stat(log.HistoryPath(earlier)); err != nil {
			if err := durable.WriteFile(log.HistoryPath(earlier), []byte(history.UpTo(earlier).File())); err != nil {
				return err
			}
		}
	}
	if err := os.WriteFile(s.path(promoteSignal), nil, 0o600); err != nil {
		return err
	}
	s.signal(postmaster, syscall.SIGUSR1)
	return nil
}
