package wal

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// History is the ancestry of a timeline: where each timeline began, oldest
// first, ending with the timeline itself.
type History []Position

// Current is the timeline that h leads to, or 0 for an empty history.
func (h History) Current() uint32 {
	if len(h) == 0 {
		return 0
	}
	return h[len(h)-1].Timeline
}

func (h History) index(timeline uint32) int {
	return slices.IndexFunc(h, func(p Position) bool { return p.Timeline == timeline })
}

// Has reports whether timeline is part of h.
func (h History) Has(timeline uint32) bool { return h.index(timeline) >= 0 }

// UpTo is the history of one of h's timelines, or nil.
func (h History) UpTo(timeline uint32) History { return h[:h.index(timeline)+1] }

// End is where h left timeline. It is false for the current timeline, and for
// one that is not part of h.
func (h History) End(timeline uint32) (LSN, bool) {
	i := h.index(timeline)
	if i < 0 || i == len(h)-1 {
		return 0, false
	}
	return h[i+1].LSN, true
}

// At is the timeline that holds the byte at lsn.
func (h History) At(lsn LSN) uint32 {
	for _, p := range slices.Backward(h) {
		if p.LSN <= lsn {
			return p.Timeline
		}
	}
	return 0
}

// Contains reports whether all the WAL up to p is part of h.
func (h History) Contains(p Position) bool {
	end, ended := h.End(p.Timeline)
	return h.Has(p.Timeline) && (!ended || p.LSN <= end)
}

// Divergence is the last position that two different histories share. It is
// false when one timeline number stands for different things in them, which
// pg_rewind cannot see.
func (h History) Divergence(other History) (Position, bool) {
	shared := 0
	for shared < min(len(h), len(other)) && h[shared] == other[shared] {
		shared++
	}
	if shared == 0 || slices.ContainsFunc(h[shared:], func(p Position) bool { return other.Has(p.Timeline) }) {
		return Position{}, false
	}
	at := Position{Timeline: h[shared-1].Timeline, LSN: ^LSN(0)}
	for _, side := range []History{h, other} {
		if end, ended := side.End(at.Timeline); ended {
			at.LSN = min(at.LSN, end)
		}
	}
	return at, true
}

// parseHistory reads the history file of timeline.
func parseHistory(timeline uint32, content string) (History, error) {
	var h History
	var begin LSN
	for line := range strings.Lines(content) {
		fields := strings.Fields(line)
		if len(fields) == 0 || strings.HasPrefix(fields[0], "#") {
			continue
		}
		parent, err := strconv.ParseUint(fields[0], 10, 32)
		if err != nil || len(fields) < 2 || uint32(parent) <= h.Current() || uint32(parent) >= timeline {
			return nil, fmt.Errorf("the history of timeline %d has a bad line: %q", timeline, line)
		}
		h = append(h, Position{uint32(parent), begin})
		if begin, err = ParseLSN(fields[1]); err != nil {
			return nil, fmt.Errorf("the history of timeline %d: %w", timeline, err)
		}
	}
	return append(h, Position{timeline, begin}), nil
}

// File is the content of the history file for h. An empty history gives a file
// that only occupies a timeline number.
func (h History) File() string {
	if len(h) == 0 {
		return "# pgha: this timeline number was used up by a promotion that did not last\n"
	}
	var file strings.Builder
	for i, p := range h[1:] {
		fmt.Fprintf(&file, "%d\t%s\tno recovery target specified\n", h[i].Timeline, p.LSN)
	}
	return file.String()
}
