package postgres

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/google/renameio/v2"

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
	tail, err := c.log.Tail(c.checkpoint)
	if err != nil {
		return err
	}
	// Crash recovery stays on the control file's timeline, which trails a standby's.
	if timeline := tail.End.Timeline; c.inRecovery() && timeline > max(c.checkpoint.Timeline, c.minRecovery.Timeline) {
		if err := s.MakeStandby(); err != nil {
			return err
		}
		args := append([]string{"-D", s.DataDir()}, overrides(
			"listen_addresses=", "hot_standby=off", "primary_conninfo=", "restore_command=", "recovery_min_apply_delay=0",
			fmt.Sprint("recovery_target_timeline=", timeline), "recovery_target_lsn="+tail.Start.String(), "recovery_target_action=shutdown",
		)...)
		if _, err := s.run(ctx, tool{name: "postgres", args: args}); err != nil {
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

// Rewind makes the server a standby of source. saved is the end of the fork
// that SaveFork saved: the host's own files wait there while pg_rewind
// replaces them with the source's.
func (s *Server) Rewind(ctx context.Context, source Source, saved wal.Position, progress func(string)) error {
	kept := filepath.Join(s.forkPath(saved), "files")
	if err := copyOwnFiles(s.DataDir(), kept); err != nil {
		return fmt.Errorf("%w: %w", ErrUntouched, err)
	}
	var began bool
	report := reportProgress(progress)
	_, err := s.run(ctx, tool{
		name: "pg_rewind",
		args: []string{
			"--target-pgdata", s.DataDir(), "--no-ensure-shutdown", "--progress",
			"--source-server", s.conninfoFor(source, rewindRole, copyPatience, "dbname", "postgres", "application_name", "pgha rewind"),
		},
		line: func(line string) {
			// It says this just before its first write.
			began = began || strings.Contains(line, "need to copy")
			report(line)
		},
	})
	switch {
	case err == nil && !s.has(backupLabel):
		return fmt.Errorf("%w: pg_rewind sees no fork", ErrUntouched)
	case err != nil && !began && ctx.Err() == nil:
		return fmt.Errorf("%w: %w", ErrUntouched, err)
	case err != nil:
		return err
	}
	if err := s.MakeStandby(); err != nil {
		return err
	}
	return copyOwnFiles(kept, s.DataDir())
}

// notOwn is what PostgreSQL itself keeps at the top of a data directory, but for PG_VERSION.
var notOwn = []string{
	pidFile, "postmaster.opts", "current_logfiles", backupLabel, backupLabel + ".old", "backup_manifest",
	"tablespace_map", "tablespace_map.old", standbySignal, recoverySignal, promoteSignal, "base", "global",
	"pg_commit_ts", "pg_dynshmem", "pg_logical", "pg_multixact", "pg_notify", "pg_replslot", "pg_serial", "pg_snapshots",
	"pg_stat", "pg_stat_tmp", "pg_subtrans", "pg_tblspc", "pg_twophase", "pg_wal", "pg_xact",
}

// copyOwnFiles copies what is not the database in a data directory: the
// configuration, certificates, logs and whatever else an operator keeps there.
// It leaves the originals writable, or pg_rewind would fail halfway.
func copyOwnFiles(from, to string) error {
	return filepath.WalkDir(from, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		name, _ := filepath.Rel(from, path)
		target := filepath.Join(to, name)
		// PG_VERSION, and the PG_15_... of a tablespace that lies in the data directory.
		skip := slices.Contains(notOwn, name) || strings.HasPrefix(entry.Name(), "PG_")
		switch {
		case entry.IsDir() && skip:
			return fs.SkipDir
		case entry.IsDir():
			return durable.Mkdir(target)
		case skip:
		case entry.Type() == fs.ModeSymlink:
			return copyLink(path, target)
		case entry.Type().IsRegular():
			return copyOwnFile(path, target)
		}
		return nil
	})
}

func copyOwnFile(from, to string) error {
	info, err := os.Stat(from)
	if err != nil {
		return err
	}
	if err := durable.CopyFile(from, to); err != nil {
		return err
	}
	if mode := info.Mode().Perm(); mode&0o200 == 0 {
		_ = os.Chmod(from, mode|0o200) // if it is not ours, pg_rewind will say so
	}
	return os.Chmod(to, info.Mode().Perm())
}

func copyLink(from, to string) error {
	destination, err := os.Readlink(from)
	if err != nil {
		return err
	}
	return renameio.Symlink(destination, to)
}
