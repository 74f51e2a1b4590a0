package postgres

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// withPlaces has a file in its data directory, in its WAL's folder and in a tablespace.
func withPlaces(t *testing.T) (s *Server, tablespace string) {
	s, tablespace = newServer(t), t.TempDir()
	s.node.Postgres.WALDir = t.TempDir()
	must(t, os.Mkdir(s.path("pg_tblspc"), 0o700))
	must(t, os.Symlink(tablespace, s.path("pg_tblspc/1")))
	must(t, os.Symlink(s.node.Postgres.WALDir, s.path("pg_wal")))
	for _, name := range []string{"file", "pg_wal/file", "pg_tblspc/1/file"} {
		must(t, os.WriteFile(s.path(name), []byte(name), 0o600))
	}
	return s, tablespace
}

func TestPlacesAreSetAsideAsOne(t *testing.T) {
	s, tablespace := withPlaces(t)
	aside, err := s.SetAside()
	must(t, err)
	for _, name := range []string{"file", "pg_wal/file", "pg_tblspc/1/file"} {
		content, err := os.ReadFile(filepath.Join(aside, name))
		must(t, err)
		equal(t, "the old "+name, string(content), name)
	}
	for _, dir := range []string{s.DataDir(), s.node.Postgres.WALDir, tablespace} {
		entries, err := os.ReadDir(dir)
		must(t, err)
		equal(t, "files in "+dir, len(entries), 0)
	}
}

func TestDiscardEmptiesOnlyThePlacesThatWereEmpty(t *testing.T) {
	s, tablespace := withPlaces(t)
	walFile := s.node.Postgres.WALDir + "/file"
	if err := s.ClaimPlaces(t.Context(), Source{}); err == nil || !strings.Contains(err.Error(), "not empty") {
		t.Fatalf("got %v", err)
	}
	must(t, s.Discard())
	must(t, os.Remove(walFile))

	must(t, s.ClaimPlaces(t.Context(), Source{}))
	must(t, os.WriteFile(walFile, nil, 0o600))
	must(t, s.Discard())

	_, err := os.Stat(walFile)
	equal(t, "the unfinished copy's WAL is gone", os.IsNotExist(err), true)
	must(t, os.Remove(tablespace+"/file"))
}

func TestTablespaceThatIsNotMountedIsNamed(t *testing.T) {
	s, tablespace := withPlaces(t)
	equal(t, "cautions", len(s.layoutCautions(s.outside())), 0)
	must(t, os.Remove(tablespace+"/file"))
	equal(t, "cautions", s.layoutCautions(s.outside()), []string{"its tablespace " + tablespace + " is missing or empty: mount it"})
}
