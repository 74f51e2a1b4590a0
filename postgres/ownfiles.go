package postgres

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/google/renameio/v2"
	"golang.org/x/sys/unix"

	"github.com/pgha/pgha/postgres/durable"
)

// notOwn is what PostgreSQL itself keeps at the top of a data directory, but for PG_VERSION.
var notOwn = []string{
	pidFile, "postmaster.opts", "current_logfiles", backupLabel, backupLabel + ".old", "backup_manifest",
	"tablespace_map", "tablespace_map.old", standbySignal, recoverySignal, promoteSignal, "base", "global",
	"pg_commit_ts", "pg_dynshmem", "pg_logical", "pg_multixact", "pg_notify", "pg_replslot", "pg_serial", "pg_snapshots",
	"pg_stat", "pg_stat_tmp", "pg_subtrans", "pg_tblspc", "pg_twophase", "pg_wal", "pg_xact",
}

// walkOwnFiles visits what is not the database in a data directory: the
// configuration, certificates, logs and whatever else an operator keeps there.
func walkOwnFiles(dir string, visit func(name string, info fs.FileInfo) error) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		name, _ := filepath.Rel(dir, path)
		// PG_VERSION, and the PG_15_... of a tablespace that lies in the data directory.
		if slices.Contains(notOwn, name) || name != "." && strings.HasPrefix(entry.Name(), "PG_") {
			if entry.IsDir() {
				return fs.SkipDir
			}
			return nil
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		return visit(name, info)
	})
}

func copyOwnFiles(from, to string) error {
	return walkOwnFiles(from, func(name string, info fs.FileInfo) error {
		source, target := filepath.Join(from, name), filepath.Join(to, name)
		switch {
		case info.IsDir():
			return durable.Mkdir(target)
		case info.Mode().Type() == fs.ModeSymlink:
			return copyLink(source, target)
		case info.Mode().IsRegular():
			return copyOwnFile(source, target, info)
		}
		return nil
	})
}

func copyOwnFile(from, to string, info fs.FileInfo) error {
	mode := info.Mode().Perm()
	if stat, ok := info.Sys().(*syscall.Stat_t); ok && int(stat.Uid) != os.Geteuid() {
		// The copy is ours, and PostgreSQL lets only a key of root's be open to a group.
		mode = mode&0o700 | 0o400
	}
	if err := durable.CopyFile(from, to); err != nil {
		return err
	}
	return os.Chmod(to, mode)
}

func copyLink(from, to string) error {
	destination, err := os.Readlink(from)
	if err != nil {
		return err
	}
	// pg_rewind follows the source's links, and leaves a copy of a directory in place of one.
	if info, err := os.Lstat(to); err == nil && info.IsDir() {
		if err := durable.Remove(to); err != nil {
			return err
		}
	}
	return renameio.Symlink(destination, to)
}

// clearWay removes those of the own files, which must have been copied, that
// pg_rewind cannot replace: it refuses links, and fails halfway on what it cannot write.
func clearWay(dir string) error {
	return walkOwnFiles(dir, func(name string, info fs.FileInfo) error {
		path := filepath.Join(dir, name)
		switch writable := unix.Access(path, unix.W_OK) == nil; {
		case info.IsDir() && !writable:
			if os.Chmod(path, info.Mode().Perm()|0o200) != nil {
				return fmt.Errorf("pg_rewind must be able to write to %s: change its owner, or move it out of the data directory", path)
			}
		case info.Mode().Type() == fs.ModeSymlink, info.Mode().IsRegular() && !writable:
			return os.Remove(path)
		}
		return nil
	})
}
