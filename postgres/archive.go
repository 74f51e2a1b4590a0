package postgres

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/postgres/spawn"
	"github.com/pgha/pgha/postgres/wal"
)

const (
	statusDir = "pg_wal/archive_status"
	// lookupFile is where a file from the archive lands. PostgreSQL removes such leftovers when it starts.
	lookupFile    = "pg_wal/xlogtemp.pgha"
	lookupTimeout = time.Minute
)

// unarchived is the start of the oldest segment that a primary at position has yet to archive.
func (s *Server) unarchived(log wal.Dir, position wal.LSN) (wal.LSN, error) {
	oldest := position &^ (log.SegmentSize - 1)
	entries, err := os.ReadDir(s.path(statusDir))
	for _, entry := range entries {
		if name, waits := strings.CutSuffix(entry.Name(), ".ready"); waits {
			if start, ok := log.SegmentStart(name); ok {
				oldest = min(oldest, start)
			}
		}
	}
	return oldest, err
}

// MendArchive has a new primary archive what its predecessors did not: their
// whole segments since from, and the history files. It returns how many files
// it has queued, and the first segment that is neither here nor in the archive.
func (s *Server) MendArchive(ctx context.Context, postmaster int, history wal.History, from wal.LSN) (queued int, gap string, err error) {
	c, err := s.readControl(ctx)
	if err != nil {
		return 0, "", err
	}
	command, err := s.show(ctx, postmaster, "restore_command")
	if err != nil {
		return 0, "", err
	}
	if from == 0 { // the slot is lost
		if from, err = c.log.Oldest(); err != nil {
			return 0, "", err
		}
	}
	// An earlier tenure may have left its own queue, part of which a successor has archived since.
	if from, err = s.unarchived(c.log, from); err != nil {
		return 0, "", err
	}
	began := history[len(history)-1].LSN
	paths := c.log.Segments(history, from, began&^(c.log.SegmentSize-1))
	for timeline := uint32(2); timeline < history.Current(); timeline++ {
		// Recovery stops looking for newer timelines at the first number that it misses.
		if end, real := history.End(timeline); !real || end >= from {
			paths = append(paths, c.log.HistoryPath(timeline))
		}
	}
	for _, path := range paths {
		name := filepath.Base(path)
		archived, err := s.inArchive(ctx, command, name)
		if err != nil {
			return queued, gap, err
		}
		status, next := s.path(filepath.Join(statusDir, name)), ".ready"
		switch _, err := os.Stat(path); {
		case err != nil && !archived && gap == "" && !strings.HasSuffix(name, ".history"):
			gap = name
			continue
		case err != nil:
			continue
		case archived:
			next = ".done"
		default:
			queued++
		}
		if err := markArchived(status, next); err != nil {
			return queued, gap, err
		}
	}
	return queued, gap, nil
}

// markArchived renames the status file if there is one, so that there are never two.
func markArchived(status, next string) error {
	for _, was := range []string{".ready", ".done"} {
		if err := durable.Rename(status+was, status+next); !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	return os.WriteFile(status+next, nil, 0o600)
}

// inArchive asks restore_command, which is a line for the shell by PostgreSQL's
// definition. Archiving a file again would do too, but for the common
// archive_command that fails for ever on a file that it has.
func (s *Server) inArchive(ctx context.Context, command, name string) (bool, error) {
	limited, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	defer os.Remove(s.path(lookupFile))
	line := strings.NewReplacer("%%", "%", "%f", name, "%p", lookupFile, "%r", strings.Repeat("0", 24)).Replace(command)
	cmd := exec.CommandContext(limited, "/bin/sh", "-c", line)
	cmd.Dir, cmd.Env = s.DataDir(), spawn.Environment()
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	err := runOrdinary(cmd)
	// As for PostgreSQL, a signal or a status above 125 is no answer.
	if exit, ok := errors.AsType[*exec.ExitError](err); err != nil && (!ok || exit.ExitCode() < 0 || exit.ExitCode() > 125) {
		return false, fmt.Errorf("restore_command failed for %s: %w", name, err)
	}
	return err == nil && s.has(lookupFile), nil
}
