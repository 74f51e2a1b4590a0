package wal

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// Dir is a pg_wal directory. The sizes come from the control file.
type Dir struct {
	Path        string
	SegmentSize LSN
	PageSize    LSN
}

// Tail is the last valid record of a log.
type Tail struct {
	Start LSN
	End   Position
}

// HistoryPath is the path of a timeline's history file.
func (d Dir) HistoryPath(timeline uint32) string {
	return filepath.Join(d.Path, fmt.Sprintf("%08X.history", timeline))
}

// History reads the ancestry of timeline. Like PostgreSQL, it takes a timeline
// with no history file to have no parent.
func (d Dir) History(timeline uint32) (History, error) {
	content, err := os.ReadFile(d.HistoryPath(timeline))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return parseHistory(timeline, string(content))
}

// Newest is the timeline that a recovery starting on from would aim for.
func (d Dir) Newest(from uint32) uint32 {
	for {
		if _, err := os.Stat(d.HistoryPath(from + 1)); err != nil {
			return from
		}
		from++
	}
}

// Oldest is where the oldest segment in the directory begins.
func (d Dir) Oldest() (LSN, error) {
	entries, err := os.ReadDir(d.Path)
	oldest := ^LSN(0)
	for _, entry := range entries {
		if start, ok := d.SegmentStart(entry.Name()); ok {
			oldest = min(oldest, start)
		}
	}
	if oldest == ^LSN(0) {
		return 0, err
	}
	return oldest, err
}

// SegmentStart is where the segment of that name begins, if it is one.
func (d Dir) SegmentStart(name string) (LSN, bool) {
	var timeline, high, low LSN
	n, _ := fmt.Sscanf(name, "%08X%08X%08X", &timeline, &high, &low)
	return high<<32 + low*d.SegmentSize, n == 3 && len(name) == 24
}

// segmentPath is the file that holds lsn for a server on h. A new timeline
// starts with a copy of the segment that it forked in.
func (d Dir) segmentPath(h History, lsn LSN) string {
	timeline := h.At(lsn | (d.SegmentSize - 1))
	return filepath.Join(d.Path, fmt.Sprintf("%08X%08X%08X", timeline, uint64(lsn>>32), uint64(LSN(uint32(lsn))/d.SegmentSize)))
}

// Segments lists the files that hold h's log between from and to.
func (d Dir) Segments(h History, from, to LSN) []string {
	var paths []string
	for lsn := from &^ (d.SegmentSize - 1); lsn < to; lsn += d.SegmentSize {
		paths = append(paths, d.segmentPath(h, lsn))
	}
	return paths
}

// Tail reads on from the record that starts at from, across timeline switches,
// and returns the last valid record. The zero Tail means that there is no
// valid record at from. A server may be writing meanwhile.
func (d Dir) Tail(from Position) (Tail, error) {
	for timeline := d.Newest(from.Timeline); timeline >= max(from.Timeline, 1); timeline-- {
		h, err := d.History(timeline)
		if err != nil {
			return Tail{}, err
		}
		if !h.Has(from.Timeline) {
			continue
		}
		start := from.LSN
		switched, isLater := h.End(from.Timeline)
		if isLater {
			start = min(start, switched)
		}
		var last record
		if err := d.scan(h, start, func(r record) { last = r }); err != nil {
			return Tail{}, err
		}
		switch {
		case last.end == 0:
		case !isLater:
			return Tail{last.start, Position{timeline, last.end}}, nil
		case last.start >= switched:
			// A history file alone proves nothing: a standby fetches those of
			// timelines that it never reaches. A record does.
			return d.Tail(Position{h.At(last.start), last.start})
		}
	}
	return Tail{}, nil
}

// QuietUntil returns the start of the first record of h, from the one at from,
// that ends or prepares a transaction, or else where the log ends.
func (d Dir) QuietUntil(h History, from LSN) (until LSN, err error) {
	until, quiet := from, true
	err = d.scan(h, from, func(r record) {
		if !quiet {
			return
		}
		if until, quiet = r.end, !r.endsTransaction(); !quiet {
			until = r.start
		}
	})
	return until, err
}

// Commits counts the commit records of h from the record at from, and returns
// where the log ends.
func (d Dir) Commits(h History, from LSN) (commits int, end LSN, err error) {
	end = from
	err = d.scan(h, from, func(r record) {
		end = r.end
		if r.isCommit() {
			commits++
		}
	})
	return commits, end, err
}
