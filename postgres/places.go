package postgres

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/durable"
)

// A database may have places outside its data directory: pg_wal and tablespaces.
// They are set aside and discarded together with it.

const (
	// placesFile lists the places of an unfinished copy. Each was empty when it began.
	placesFile   = "filling.json"
	placesFormat = 1
)

// links lists what in the data directory may lead elsewhere.
func (s *Server) links() []string {
	entries, _ := os.ReadDir(s.path("pg_tblspc")) // an empty data directory has none
	links := []string{"pg_wal"}
	for _, entry := range entries {
		links = append(links, filepath.Join("pg_tblspc", entry.Name()))
	}
	return links
}

// outside maps each link that leads out of the data directory to its target.
func (s *Server) outside() map[string]string {
	places := map[string]string{}
	for _, link := range s.links() {
		if target, err := filepath.EvalSymlinks(s.path(link)); err == nil && !strings.HasPrefix(target, s.DataDir()+"/") {
			places[link] = target
		}
	}
	return places
}

// ClaimPlaces checks that postgres.wal_dir is empty, and the tablespaces of the
// source if it has a Host. From then on Discard empties them too.
func (s *Server) ClaimPlaces(ctx context.Context, source Source) error {
	var places []string
	if dir := s.node.Postgres.WALDir; dir != "" {
		places = append(places, dir)
	}
	if source.Host != "" {
		rows, err := s.askSource(ctx, source, "select pg_tablespace_location(oid) from pg_tablespace where pg_tablespace_location(oid) like '/%'")
		if err != nil {
			return fmt.Errorf("ask for the tablespaces: %w", err)
		}
		for _, row := range rows {
			places = append(places, string(row[0]))
		}
	}
	for _, place := range places {
		if entries, _ := os.ReadDir(place); len(entries) > 0 {
			return fmt.Errorf("the database needs %s, which is not empty: move what is there away", place)
		}
	}
	if len(places) == 0 {
		return s.ReleasePlaces()
	}
	return durable.WriteSealed(s.statePath(placesFile), placesFormat, places)
}

// ReleasePlaces follows a copy that is finished.
func (s *Server) ReleasePlaces() error { return durable.Remove(s.statePath(placesFile)) }

// Discard empties the data directory and the claimed places. It is for pgha's own unfinished copies.
func (s *Server) Discard() error {
	var places []string
	if err := durable.ReadSealed(s.statePath(placesFile), placesFormat, &places); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, dir := range append(places, s.DataDir()) {
		entries, err := os.ReadDir(dir)
		for _, entry := range entries {
			if err == nil {
				err = durable.Remove(filepath.Join(dir, entry.Name()))
			}
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return s.ReleasePlaces()
}

// SetAside renames the data directory and its other places, if each has room
// for another beside it, and returns the data directory's new path.
func (s *Server) SetAside() (string, error) {
	dir, places := s.DataDir(), s.outside()
	for _, link := range s.links() {
		if target, err := os.Readlink(s.path(link)); err == nil && !exists(s.path(link)) {
			return "", fmt.Errorf("part of the old data belongs in %s, which is missing: mount that, or move %s away yourself", target, dir)
		}
	}
	for _, place := range places {
		if err := canSetAside(place, place == places["pg_wal"]); err != nil {
			return "", err
		}
	}
	if err := canSetAside(dir, false); err != nil {
		return "", err
	}
	// The data directory goes first. Should this stop halfway, the clone refuses the places that are left.
	suffix := ".aside-" + time.Now().UTC().Format("20060102T150405.000Z")
	if err := errors.Join(s.ReleasePlaces(), renameAndRemake(dir, suffix)); err != nil {
		return "", err
	}
	for link, place := range places {
		link = filepath.Join(dir+suffix, link)
		if err := errors.Join(os.Remove(link), os.Symlink(place+suffix, link), renameAndRemake(place, suffix)); err != nil {
			return dir + suffix, err
		}
	}
	return dir + suffix, nil
}

func renameAndRemake(dir, suffix string) error {
	if err := durable.Rename(dir, dir+suffix); err != nil {
		return fmt.Errorf("cannot set the old data aside (%w): empty %s yourself", err, dir)
	}
	return durable.Mkdir(dir)
}

// canSetAside leaves the WAL out of the room that it takes, since a copy has little.
func canSetAside(dir string, isWAL bool) error {
	var own, parent unix.Stat_t
	if unix.Stat(dir, &own) != nil || unix.Stat(filepath.Dir(dir), &parent) != nil || own.Dev != parent.Dev || unix.Access(filepath.Dir(dir), unix.W_OK) != nil {
		return fmt.Errorf("cannot set the old data aside, as %s is a mount point or lies in a folder that this user cannot write to: empty %[1]s yourself", dir)
	}
	var size int64
	err := filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && (isWAL || entry.Name() == "pg_wal") {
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
		return err
	}
	free, _, err := space(dir)
	if err == nil && free < size {
		err = fmt.Errorf("a new copy needs about %s beside the old one, and %s is free: make room, or empty %s yourself",
			config.FormatSize(size), config.FormatSize(free), dir)
	}
	return err
}

// placeWAL moves pg_wal to postgres.wal_dir, after a command that knows nothing of it.
func (s *Server) placeWAL() error {
	to := s.node.Postgres.WALDir
	if info, err := os.Lstat(s.path("pg_wal")); to == "" || err != nil || !info.IsDir() {
		return nil
	}
	err := filepath.WalkDir(s.path("pg_wal"), func(path string, entry fs.DirEntry, err error) error {
		target := filepath.Join(to, strings.TrimPrefix(path, s.path("pg_wal")))
		if err != nil {
			return err
		} else if entry.IsDir() {
			return durable.Mkdir(target)
		}
		return durable.CopyFile(path, target)
	})
	if err != nil {
		return err
	}
	return errors.Join(durable.Remove(s.path("pg_wal")), os.Symlink(to, s.path("pg_wal")))
}

// layoutCautions says what about the places would bite later, and how to mend it.
func (s *Server) layoutCautions(places map[string]string) (cautions []string) {
	wanted, _ := filepath.EvalSymlinks(s.node.Postgres.WALDir)
	if actual := places["pg_wal"]; actual != "" && actual != wanted {
		cautions = append(cautions, fmt.Sprintf("its WAL is in %s, where a new clone would not put it: set postgres.wal_dir", actual))
	}
	links, _ := os.ReadDir(s.path("pg_tblspc"))
	for _, link := range links {
		path := s.path(filepath.Join("pg_tblspc", link.Name()))
		if entries, _ := os.ReadDir(path); len(entries) == 0 {
			target, _ := os.Readlink(path)
			cautions = append(cautions, fmt.Sprintf("its tablespace %s is missing or empty: mount it", target))
		}
	}
	return cautions
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
