package postgres

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/postgres/wal"
)

// ErrUntouched wraps the failure of a rewind that had not changed anything yet.
var ErrUntouched = errors.New("the rewind did not begin")

// FinishRecovery replays all the WAL of a stopped server and leaves it cleanly
// shut down on its newest timeline, as pg_rewind needs it. This writes a
// checkpoint past the end of its WAL.
func (s *Server) FinishRecovery(ctx context.Context) error {
	c, err := s.readControl(ctx)
	if err != nil || c.clean() {
		return err
	}
	if err := s.dropTornPIDFile(); err != nil {
		return err
	}
	tail, err := c.log.Tail(c.checkpoint)
	if err != nil {
		return err
	}
	// Crash recovery stays on the control file's timeline, which trails a standby's.
	if timeline := tail.End.Timeline; c.inRecovery() && timeline > max(c.checkpoint.Timeline, c.minRecovery.Timeline) {
		if err := s.MakeStandby(); err != nil {
			return err
		}
		if _, err := s.run(ctx, tool{name: "postgres", args: s.replayOptions(timeline, tail.Start)}); err != nil {
			return err
		}
	}
	if err := durable.Remove(s.path(standbySignal)); err != nil {
		return err
	}
	// The signal goes back either way, so that a start by hand is not a second writer.
	if err := errors.Join(s.singleUser(ctx, ""), s.MakeStandby()); err != nil {
		return err
	}
	if c, err = s.readControl(ctx); err == nil && !c.checkpoint.Reaches(tail.End) {
		err = fmt.Errorf("crash recovery ended at %s, short of the WAL's end at %s", c.checkpoint, tail.End)
	}
	return err
}

// replayOptions have a standby replay its own WAL up to a record, and shut down.
func (s *Server) replayOptions(timeline uint32, last wal.LSN) []string {
	var settings []string
	for _, name := range recoveryTargets {
		settings = append(settings, name+"=")
	}
	return s.overrides(append(settings,
		"listen_addresses=", "hot_standby=off", "primary_conninfo=", "restore_command=", "recovery_min_apply_delay=0",
		fmt.Sprint("recovery_target_timeline=", timeline), "recovery_target_lsn="+last.String(), "recovery_target_action=shutdown",
	)...)
}

// Rewind makes the server a standby of source. saved is the end of the fork
// that SaveFork saved: the host's own files wait there while pg_rewind
// replaces them with the source's.
func (s *Server) Rewind(ctx context.Context, source Source, saved wal.Position, progress func(string)) error {
	kept := filepath.Join(s.forkPath(saved), "files")
	if err := copyOwnFiles(s.DataDir(), kept); err != nil {
		return fmt.Errorf("%w: %w", ErrUntouched, err)
	}
	fromArchive := s.archiveOptions(ctx)
	if err := clearWay(s.DataDir()); err != nil {
		return errors.Join(fmt.Errorf("%w: %w", ErrUntouched, err), copyOwnFiles(kept, s.DataDir()))
	}
	var began bool
	report := reportProgress(progress)
	_, err := s.run(ctx, tool{
		name: "pg_rewind",
		dir:  s.DataDir(), // as restore_command expects
		args: append([]string{
			"--target-pgdata", s.DataDir(), "--no-ensure-shutdown", "--progress",
			"--source-server", s.conninfoFor(source, rewindRole, copyPatience, "dbname", "postgres", "application_name", "pgha rewind"),
		}, fromArchive...),
		line: func(line string) {
			// It says this just before its first write.
			if strings.Contains(line, "need to copy") {
				began = true
				progress("copying")
			}
			report(line)
		},
	})
	switch {
	case err == nil && !s.has(backupLabel):
		err = fmt.Errorf("%w: pg_rewind sees no fork", ErrUntouched)
	case err != nil && !began && ctx.Err() == nil:
		err = fmt.Errorf("%w: %w", ErrUntouched, err)
	case err != nil:
		return err
	default:
		err = s.MakeStandby()
	}
	return errors.Join(err, copyOwnFiles(kept, s.DataDir()))
}

// archiveOptions let pg_rewind fetch the WAL that it misses with restore_command, if there is one.
func (s *Server) archiveOptions(ctx context.Context) []string {
	switch command, _ := s.configured(ctx, "restore_command"); {
	case command == "":
	case s.node.Postgres.ConfigDir == "":
		// pg_rewind reads the command itself, after clearWay has removed any link.
		if info, err := os.Lstat(s.path(mainFile)); err == nil && info.Mode().IsRegular() {
			return []string{"--restore-target-wal"}
		}
	case s.dataMajor() >= 15:
		return []string{"--restore-target-wal", "--config-file", s.confPath(mainFile)}
	}
	return nil
}
