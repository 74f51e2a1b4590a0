package postgres

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
)

const controlData = `Database system identifier:           7301234567890123456
Database cluster state:               shut down in recovery
Latest checkpoint location:           1/3000060
Latest checkpoint's REDO location:    1/3000028
Latest checkpoint's TimeLineID:       10
Minimum recovery ending location:     1/4000000
Min recovery ending loc's timeline:   11
Backup start location:                0/0
max_connections setting:              100
max_worker_processes setting:         8
max_wal_senders setting:              20
max_prepared_xacts setting:           0
max_locks_per_xact setting:           64
WAL block size:                       8192
Bytes per WAL segment:                16777216`

func TestParseControl(t *testing.T) {
	lines := strings.Split(controlData, "\n")
	c, err := parseControl(append(lines, "Latest checkpoint's PrevTimeLineID:   9", "no colon"), "pg_wal")
	must(t, err)
	equal(t, "control", c, control{
		systemID: "7301234567890123456", state: "shut down in recovery",
		checkpoint: wal.Position{Timeline: 10, LSN: 0x103000060}, redo: 0x103000028,
		minRecovery: wal.Position{Timeline: 11, LSN: 0x104000000},
		log:         wal.Dir{Path: "pg_wal", SegmentSize: 16 << 20, PageSize: 8192},
		limits: facts.Limits{
			"max_connections": 100, "max_worker_processes": 8, "max_wal_senders": 20, "max_prepared_transactions": 0, "max_locks_per_transaction": 64,
		},
	})
	equal(t, "in recovery, clean", []bool{c.inRecovery(), c.clean()}, []bool{true, false})

	for i, line := range lines {
		name, _, _ := strings.Cut(line, ":")
		if _, err := parseControl(slices.Delete(slices.Clone(lines), i, i+1), ""); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("without %q: %v", name, err)
		}
	}
	for good, bad := range map[string]string{"16777216": "0", "8192": "many", "1/3000060": "3000060"} {
		if _, err := parseControl(strings.Split(strings.Replace(controlData, good, bad, 1), "\n"), ""); err == nil {
			t.Errorf("took %s for %s", bad, good)
		}
	}
}

func TestReadLabel(t *testing.T) {
	s := newServer(t)
	checkpoint, _, err := s.readLabel()
	equal(t, "no label", []any{checkpoint.Known(), err}, []any{false, nil})

	const start = "START WAL LOCATION: 0/2000028 (file 0000001A0000000000000002)\n"
	must(t, os.WriteFile(s.path(backupLabel), []byte(start+"CHECKPOINT LOCATION: 0/2000060\nBACKUP METHOD: streamed\n"), 0o600))
	checkpoint, redo, err := s.readLabel()
	equal(t, "label", []any{checkpoint, redo, err}, []any{wal.Position{Timeline: 26, LSN: 0x2000060}, wal.LSN(0x2000028), nil})

	for _, cut := range []string{"", start} {
		must(t, os.WriteFile(s.path(backupLabel), []byte(cut), 0o600))
		if _, _, err := s.readLabel(); err == nil {
			t.Errorf("read %q", cut)
		}
	}
}
