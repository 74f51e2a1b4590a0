package postgres

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/durable"
)

// copyPatience is how long a source waits for a clone or a rewind that has stalled.
const copyPatience = time.Minute

// Clone fills the empty data directory with a standby of source.
func (s *Server) Clone(ctx context.Context, source Source, progress func(string)) error {
	dir := s.DataDir()
	if err := durable.Mkdir(dir); err != nil {
		return err
	}
	if err := os.Chmod(dir, 0o700); err != nil {
		return err
	}
	args := []string{
		"--pgdata", dir, "--dbname", s.conninfoFor(source, replicationRole, copyPatience, "application_name", "pgha clone"),
		"--wal-method=stream", "--checkpoint=fast", "--progress", "--no-password", "--no-manifest",
	}
	if source.Slot != "" {
		args = append(args, "--slot", source.Slot)
	}
	if _, err := s.run(ctx, tool{name: "pg_basebackup", args: args, line: reportProgress(progress)}); err != nil {
		return err
	}
	return s.MakeStandby()
}

// reportProgress reads the progress lines of pg_basebackup and pg_rewind.
func reportProgress(progress func(string)) func(string) {
	return func(line string) {
		var done, total, percent int64
		if n, _ := fmt.Sscanf(line, "%d/%d kB (%d%%)", &done, &total, &percent); n == 3 {
			progress(fmt.Sprintf("%d%% of %s", percent, config.FormatSize(total<<10)))
		}
	}
}

// SetAside renames the data directory, if there is room for another beside it,
// and returns its new path.
func (s *Server) SetAside() (string, error) {
	dir := s.DataDir()
	links, _ := filepath.Glob(filepath.Join(dir, "pg_tblspc", "*"))
	for _, link := range append(links, filepath.Join(dir, "pg_wal")) {
		if target, err := os.Readlink(link); err == nil && !strings.HasPrefix(target, dir+"/") {
			return "", fmt.Errorf("part of the old data is in %s, which pgha does not set aside: move that and %s away yourself", target, dir)
		}
	}
	var size int64
	err := filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == "pg_wal" && entry.IsDir() {
			return fs.SkipDir
		} else if err != nil {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			size += info.Size()
		}
		return err
	})
	if err != nil {
		return "", err
	}
	if free, _, err := space(dir); err != nil {
		return "", err
	} else if free < size {
		return "", fmt.Errorf("a new copy needs about %s beside the old one, and %s is free: make room, or empty %s yourself",
			config.FormatSize(size), config.FormatSize(free), dir)
	}
	aside := dir + ".aside-" + time.Now().UTC().Format("20060102T150405.000Z")
	if err := durable.Rename(dir, aside); err != nil {
		return "", fmt.Errorf("cannot set the old data aside (%w): empty %s yourself", err, dir)
	}
	return aside, durable.Mkdir(dir)
}

// Whole reports whether the data directory could be a complete one. A base
// backup writes the control file last.
func (s *Server) Whole() bool { return s.has(controlFile) }

// Discard empties the data directory. It is for pgha's own unfinished copies.
func (s *Server) Discard() error {
	if empty, err := s.Empty(); empty || err != nil {
		return err
	}
	entries, err := os.ReadDir(s.DataDir())
	for _, entry := range entries {
		if err == nil {
			err = durable.Remove(s.path(entry.Name()))
		}
	}
	return err
}
