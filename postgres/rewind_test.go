package postgres

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestOwnFilesAreKeptAndTheDatabaseIsNot(t *testing.T) {
	from, to := t.TempDir(), t.TempDir()
	for _, name := range []string{
		"PG_VERSION", "base/1/2", "pg_wal/3", "ts/PG_15_202209061/5/6", "standby.signal",
		"pg_hba.conf", "conf.d/own.conf", "log/today.log", "pg_log/old.log", "server.key",
	} {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(from, name)), 0o700))
		must(t, os.WriteFile(filepath.Join(from, name), make([]byte, 2<<20), 0o400))
	}
	must(t, os.Symlink("/elsewhere", filepath.Join(from, "server.crt")))
	must(t, copyOwnFiles(from, to))

	var kept []string
	must(t, fs.WalkDir(os.DirFS(to), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			kept = append(kept, name)
		}
		return err
	}))
	equal(t, "kept", kept, []string{"conf.d/own.conf", "log/today.log", "pg_hba.conf", "pg_log/old.log", "server.crt", "server.key"})
	for dir, want := range map[string]fs.FileMode{from: 0o400, to: 0o400} {
		info, err := os.Stat(filepath.Join(dir, "server.key"))
		must(t, err)
		equal(t, "mode", info.Mode(), want)
	}
}

func TestDataWithAMissingVolumeIsNotSetAside(t *testing.T) {
	s := newServer(t)
	must(t, os.Mkdir(s.path("pg_tblspc"), 0o700))
	must(t, os.Symlink("/mnt/fast", s.path("pg_tblspc/16384")))
	if _, err := s.SetAside(); err == nil || !strings.Contains(err.Error(), "/mnt/fast") || !s.has("pg_tblspc") {
		t.Errorf("got %v", err)
	}
}
