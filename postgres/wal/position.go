// Package wal describes places in PostgreSQL's write-ahead log, and reads a
// pg_wal directory to find where the log really ends.
package wal

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// LSN is a byte offset in the log. Its text form is PostgreSQL's, "0/5000148".
type LSN uint64

// ParseLSN reads the text form of an LSN.
func ParseLSN(text string) (LSN, error) {
	high, low, _ := strings.Cut(text, "/")
	h, errHigh := strconv.ParseUint(high, 16, 32)
	l, errLow := strconv.ParseUint(low, 16, 32)
	if errHigh != nil || errLow != nil {
		return 0, fmt.Errorf("%q is not a WAL location", text)
	}
	return LSN(h<<32 | l), nil
}

func (l LSN) String() string { return fmt.Sprintf("%X/%X", uint64(l)>>32, uint32(l)) }

// MarshalText implements encoding.TextMarshaler.
func (l LSN) MarshalText() ([]byte, error) { return []byte(l.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *LSN) UnmarshalText(text []byte) (err error) {
	*l, err = ParseLSN(string(text))
	return err
}

// Behind is the number of bytes by which l trails other, or 0.
func (l LSN) Behind(other LSN) int64 { return int64(min(max(l, other)-l, math.MaxInt64)) }

// Position is an LSN on a timeline. The zero Position means unknown.
type Position struct {
	Timeline uint32 `json:"timeline"`
	LSN      LSN    `json:"lsn"`
}

// Known reports whether p holds a position.
func (p Position) Known() bool { return p.Timeline != 0 }

// Compare orders two positions of one History: by timeline, then by LSN.
func (p Position) Compare(other Position) int {
	return cmp.Or(cmp.Compare(p.Timeline, other.Timeline), cmp.Compare(p.LSN, other.LSN))
}

// Reaches reports whether p is at or past other.
func (p Position) Reaches(other Position) bool { return p.Compare(other) >= 0 }

// Later returns the later of two positions.
func Later(a, b Position) Position {
	if a.Reaches(b) {
		return a
	}
	return b
}

func (p Position) String() string { return fmt.Sprintf("%s on timeline %d", p.LSN, p.Timeline) }
