package wal

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var firstTimeline = History{{1, 0}}

// copyFrom copies the log from the segment that holds lsn.
func copyFrom(t *testing.T, d Dir, lsn LSN) Dir {
	copied := Dir{t.TempDir(), d.SegmentSize, d.PageSize}
	for ; ; lsn += segmentSize {
		content, err := os.ReadFile(d.segmentPath(firstTimeline, lsn))
		if os.IsNotExist(err) {
			return copied
		}
		must(t, err)
		must(t, os.WriteFile(copied.segmentPath(firstTimeline, lsn), content, 0o600))
	}
}

func overwrite(t *testing.T, d Dir, at LSN, content []byte) {
	file, err := os.OpenFile(d.segmentPath(firstTimeline, at), os.O_WRONLY, 0)
	must(t, err)
	defer file.Close()
	_, err = file.WriteAt(content, int64(at%segmentSize))
	must(t, err)
}

var endsTransaction = regexp.MustCompile(`^(COMMIT|ABORT|PREPARE)`)

// agree checks Tail, Commits and QuietUntil, from the first of the records, against them.
func agree(t *testing.T, d Dir, h History, records []dumped) {
	t.Helper()
	from, last := records[0].start, records[len(records)-1]
	tail, err := d.Tail(Position{h.At(from), from})
	equal(t, "Tail", []any{tail, err}, []any{Tail{last.start, Position{h.Current(), last.end()}}, nil})
	want := 0
	for _, r := range records {
		if strings.HasPrefix(r.kind, "COMMIT") {
			want++
		}
	}
	commits, end, err := d.Commits(h, from)
	equal(t, "Commits", []any{commits, end, err}, []any{want, last.end(), nil})
	quiet := last.end()
	if i := slices.IndexFunc(records, func(r dumped) bool { return endsTransaction.MatchString(r.kind) }); i >= 0 {
		quiet = records[i].start
	}
	until, err := d.QuietUntil(h, from)
	equal(t, "QuietUntil", []any{until, err}, []any{quiet, nil})
}

func indexes(records []dumped, kind string) (found []int) {
	for i, r := range records {
		if r.kind == kind {
			found = append(found, i)
		}
	}
	return found
}

func TestAgainstPostgreSQL(t *testing.T) {
	s := newServer(t)
	lsn, err := ParseLSN(s.run(
		"select pg_current_wal_insert_lsn()",
		"create table t (n int, filler text)",
		// Sizes vary, so that some record headers straddle pages.
		"insert into t select n, repeat('x', n % 97) from generate_series(1, 3000) n",
		"begin", "insert into t values (1)", "rollback",
		"begin", "insert into t values (2)", "prepare transaction 'yes'", "commit prepared 'yes'",
		"begin", "insert into t values (3)", "prepare transaction 'no'", "rollback prepared 'no'",
		"select pg_switch_wal()", "insert into t values (4)",
		"select pg_switch_wal()", "insert into t values (5)",
		"select pg_logical_emit_message(true, 'across segments', repeat('x', 1100000))",
	))
	must(t, err)
	from := Position{1, lsn}
	records := s.dump(t, s.Dir, from)
	switches, long := indexes(records, "SWITCH"), indexes(records, "MESSAGE")[0]
	lastSegment := records[long].end() &^ (segmentSize - 1)

	t.Run("every record", func(t *testing.T) {
		agree(t, s.Dir, firstTimeline, records)
		var got, want [][2]LSN
		must(t, s.scan(firstTimeline, lsn, func(r record) { got = append(got, [2]LSN{r.start, r.end}) }))
		for _, r := range records {
			want = append(want, [2]LSN{r.start, r.end()})
		}
		if !slices.Equal(got, want) {
			t.Errorf("the bounds of %d records differ from pg_waldump's %d", len(got), len(want))
		}
	})
	t.Run("no record there", func(t *testing.T) {
		for _, at := range []LSN{lsn + 8, lastSegment, records[len(records)-1].end(), 1 << 40} {
			tail, err := s.Tail(Position{1, at})
			equal(t, at, []any{tail, err}, []any{Tail{}, nil})
		}
	})

	afterSwitch := records[switches[1]].end()
	for name, test := range map[string]struct {
		valid  int
		damage func(*testing.T, Dir)
	}{
		"a lost page":    {long, func(t *testing.T, d Dir) { overwrite(t, d, lastSegment-pageSize, make([]byte, pageSize)) }},
		"a torn page":    {long, func(t *testing.T, d Dir) { overwrite(t, d, lastSegment+512, make([]byte, 512)) }},
		"a torn commit":  {long + 1, func(t *testing.T, d Dir) { overwrite(t, d, records[long+1].end()-16, []byte("torn")) }},
		"a lost segment": {long, func(t *testing.T, d Dir) { must(t, os.Remove(d.segmentPath(firstTimeline, lastSegment))) }},
		"a cut segment":  {long, func(t *testing.T, d Dir) { must(t, os.Truncate(d.segmentPath(firstTimeline, lastSegment), pageSize)) }},
		"a recycled segment after a switch": {switches[1] + 1, func(t *testing.T, d Dir) {
			older, err := os.ReadFile(d.segmentPath(firstTimeline, records[switches[0]].end()))
			must(t, err)
			overwrite(t, d, afterSwitch, older)
			tail, err := d.Tail(Position{1, afterSwitch})
			equal(t, "Tail from within it", []any{tail, err}, []any{Tail{}, nil})
		}},
	} {
		t.Run(name, func(t *testing.T) {
			d := copyFrom(t, s.Dir, lsn)
			test.damage(t, d)
			equal(t, "records that pg_waldump finds", len(s.dump(t, d, from)), test.valid)
			agree(t, d, firstTimeline, records[:test.valid])
		})
	}

	// The server writes on over the record whose end it has lost.
	must(t, os.Remove(s.segmentPath(firstTimeline, lastSegment)))
	s.run("insert into t values (6)")
	records = s.dump(t, s.Dir, from)
	t.Run("an overwritten record", func(t *testing.T) {
		equal(t, "overwrites", len(indexes(records, "OVERWRITE_CONTRECORD")), 1)
		agree(t, s.Dir, firstTimeline, records)
	})

	// The standby lacks the last commit, so the old primary's log forks from its own.
	old := copyFrom(t, s.Dir, lsn)
	shared := slices.Max(indexes(records, "COMMIT"))
	overwrite(t, s.Dir, records[shared].start, make([]byte, 8))
	must(t, os.WriteFile(filepath.Join(s.Path, "..", "standby.signal"), nil, 0o644))
	s.run("select pg_promote()", "insert into t values (7)", "select pg_switch_wal()", "insert into t values (8)")
	h, err := s.History(2)
	must(t, err)
	equal(t, "history", h, History{{1, 0}, {2, records[shared-1].end()}})
	t.Run("a promoted standby", func(t *testing.T) {
		promoted := s.dump(t, s.Dir, h[1])
		agree(t, s.Dir, h, slices.Concat(records[:shared], promoted))
		agree(t, s.Dir, h, promoted)
	})
	t.Run("a history file without its WAL", func(t *testing.T) {
		must(t, os.WriteFile(old.HistoryPath(2), []byte(h.File()), 0o600))
		must(t, os.WriteFile(old.HistoryPath(3), []byte(History{}.File()), 0o600))
		agree(t, old, firstTimeline, records)
		agree(t, old, firstTimeline, records[shared:])
	})
}

func TestTailOfAnUnknownPosition(t *testing.T) {
	if tail, err := (Dir{t.TempDir(), segmentSize, pageSize}).Tail(Position{}); tail != (Tail{}) || err != nil {
		t.Errorf("got %v and %v", tail, err)
	}
}
