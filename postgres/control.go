package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"

	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
)

// control is the part of the control file that pgha needs.
type control struct {
	systemID string
	state    string
	// checkpoint is where the last checkpoint record starts, and redo where its replay does.
	checkpoint  wal.Position
	redo        wal.LSN
	minRecovery wal.Position
	backupStart wal.LSN
	log         wal.Dir
	limits      facts.Limits
}

// limitFields maps the parameters that a standby must not have below its
// primary's to their names in the control file.
var limitFields = map[string]string{
	"max_connections":           "max_connections setting",
	"max_worker_processes":      "max_worker_processes setting",
	"max_wal_senders":           "max_wal_senders setting",
	"max_prepared_transactions": "max_prepared_xacts setting",
	"max_locks_per_transaction": "max_locks_per_xact setting",
}

func (c control) inRecovery() bool {
	return c.state == "in archive recovery" || c.state == "shut down in recovery"
}

func (c control) clean() bool { return c.state == "shut down" }

// readControl asks pg_controldata, which knows the layout of its own version.
func (s *Server) readControl(ctx context.Context) (control, error) {
	var lines []string
	var err error
	// The server rewrites the file in place, so a reading can be torn.
	for range 3 {
		if lines, err = s.run(ctx, tool{name: "pg_controldata", args: []string{"-D", s.DataDir()}}); err != nil {
			return control{}, err
		}
		if !strings.Contains(strings.Join(lines, "\n"), "CRC checksum does not match") {
			return parseControl(lines, s.path("pg_wal"))
		}
	}
	return control{}, errors.New("the control file is damaged, or of another PostgreSQL version than the binaries")
}

func parseControl(lines []string, walDir string) (control, error) {
	f := newFields(lines)
	c := control{
		systemID:    f.text("Database system identifier"),
		state:       f.text("Database cluster state"),
		checkpoint:  wal.Position{Timeline: f.number("Latest checkpoint's TimeLineID"), LSN: f.lsn("Latest checkpoint location")},
		redo:        f.lsn("Latest checkpoint's REDO location"),
		minRecovery: wal.Position{Timeline: f.number("Min recovery ending loc's timeline"), LSN: f.lsn("Minimum recovery ending location")},
		backupStart: f.lsn("Backup start location"),
		log:         wal.Dir{Path: walDir, SegmentSize: wal.LSN(f.number("Bytes per WAL segment")), PageSize: wal.LSN(f.number("WAL block size"))},
	}
	c.limits = facts.Limits{}
	for name, field := range limitFields {
		c.limits[name] = int(f.number(field))
	}
	if f.err != nil || c.log.SegmentSize == 0 || c.log.PageSize == 0 {
		return control{}, errors.Join(errors.New("cannot make sense of the control file"), f.err)
	}
	return c, nil
}

// readLabel returns the checkpoint of a copy that has not been started yet. It
// overrules the control file's.
func (s *Server) readLabel() (checkpoint wal.Position, redo wal.LSN, err error) {
	content, err := os.ReadFile(s.path(backupLabel))
	if errors.Is(err, fs.ErrNotExist) {
		return checkpoint, 0, nil
	} else if err != nil {
		return checkpoint, 0, err
	}
	f := newFields(strings.Split(string(content), "\n"))
	var start string
	if _, err := fmt.Sscanf(f.text("START WAL LOCATION"), "%s (file %08X", &start, &checkpoint.Timeline); err != nil {
		return checkpoint, 0, fmt.Errorf("cannot make sense of %s: %w", backupLabel, err)
	}
	checkpoint.LSN = f.lsn("CHECKPOINT LOCATION")
	redo, err = wal.ParseLSN(start)
	return checkpoint, redo, errors.Join(err, f.err)
}

// fields reads "name: value" lines, and remembers the first failure.
type fields struct {
	values map[string]string
	err    error
}

func newFields(lines []string) *fields {
	f := &fields{values: map[string]string{}}
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ":")
		f.values[name] = strings.TrimSpace(value)
	}
	return f
}

func (f *fields) text(name string) string {
	if f.values[name] == "" && f.err == nil {
		f.err = fmt.Errorf("%q is missing", name)
	}
	return f.values[name]
}

func (f *fields) number(name string) uint32 {
	n, err := strconv.ParseUint(f.text(name), 10, 32)
	f.err = cmp.Or(f.err, err)
	return uint32(n)
}

func (f *fields) lsn(name string) wal.LSN {
	lsn, err := wal.ParseLSN(f.text(name))
	f.err = cmp.Or(f.err, err)
	return lsn
}
