package postgres

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
)

const forksDir = "forks"

var forkName = regexp.MustCompile(`^timeline\d+-[0-9A-F]{16}(\.partial)?$`)

func (s *Server) forkPath(end wal.Position) string {
	return filepath.Join(s.statePath(forksDir), fmt.Sprintf("timeline%d-%016X", end.Timeline, uint64(end.LSN)))
}

// SaveFork copies all the WAL past fork out of a stopped server, and returns
// an account of it: the range, its commits, and how to read them.
func (s *Server) SaveFork(ctx context.Context, data facts.Data, fork wal.LSN) (string, error) {
	c, err := s.readControl(ctx)
	if err != nil {
		return "", err
	}
	commits, end, err := c.log.Commits(data.History, fork)
	if err != nil {
		return "", err
	}
	if end != data.Position.LSN {
		return "", fmt.Errorf("the WAL from %s on is no longer in pg_wal", end)
	}
	bin, err := s.BinDir()
	if err != nil {
		return "", err
	}
	dir := s.forkPath(data.Position)
	files := c.log.Segments(data.History, fork, end)
	var commands []string
	for _, timeline := range data.History {
		from, to := max(timeline.LSN, fork), end
		if switched, ended := data.History.End(timeline.Timeline); ended {
			to = switched
		}
		if from < to {
			// pg_waldump reads one timeline, and wants that timeline's own last segment.
			for _, path := range c.log.Segments(data.History.UpTo(timeline.Timeline), from, to) {
				if _, err := os.Stat(path); err == nil && !slices.Contains(files, path) {
					files = append(files, path)
				}
			}
			commands = append(commands, fmt.Sprintf("%s --path=%s --timeline=%d --start=%s --end=%s",
				shellQuote(filepath.Join(bin, "pg_waldump")), shellQuote(dir), timeline.Timeline, from, to))
		}
	}
	count := fmt.Sprintf("%d commits", commits)
	if commits == 1 {
		count = "1 commit"
	}
	account := fmt.Sprintf("the WAL from %s to %s, with %s that the cluster does not have, is saved in %s; read it with %s",
		fork, end, count, dir, strings.Join(commands, "; "))
	return account, saveFiles(dir, files, account)
}

// saveFiles makes dir whole or not at all.
func saveFiles(dir string, files []string, account string) error {
	if _, err := os.Stat(dir); err == nil {
		return nil
	}
	draft := dir + ".partial"
	err := durable.Mkdir(draft)
	for _, path := range files {
		if err == nil {
			err = durable.CopyFile(path, filepath.Join(draft, filepath.Base(path)))
		}
	}
	if err == nil {
		err = durable.WriteFile(filepath.Join(draft, "README"), []byte(account+"\n"))
	}
	if err != nil {
		_ = os.RemoveAll(draft)
		return err
	}
	return durable.Rename(draft, dir)
}

// PruneForks removes the saved forks that are older than keep, and returns their paths.
func (s *Server) PruneForks(keep time.Duration) (removed []string, err error) {
	entries, err := os.ReadDir(s.statePath(forksDir))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		if info, statErr := entry.Info(); statErr == nil && forkName.MatchString(entry.Name()) && time.Since(info.ModTime()) > keep {
			path := filepath.Join(s.statePath(forksDir), entry.Name())
			if err := durable.Remove(path); err != nil {
				return removed, err
			}
			removed = append(removed, path)
		}
	}
	return removed, err
}

var shellSafe = regexp.MustCompile(`^[\w./-]+$`)

// shellQuote is for commands that an operator will paste. pgha runs no shell.
func shellQuote(word string) string {
	if shellSafe.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
