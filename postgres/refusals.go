package postgres

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
)

// A client that finds its slot occupied is gone again at once. Only the server's log has what it asked for.

const maxLogRead = 8 << 20

// loggedStart fits any language, and the quoting of every format.
var loggedStart = regexp.MustCompile(`START_REPLICATION +SLOT +[\\"]*(\w+)[\\"]* +LOGICAL +([0-9A-Fa-f]{1,8}/[0-9A-Fa-f]{1,8})`)

// refusals follows the log while a slot is occupied.
type refusals struct {
	file   os.FileInfo
	offset int64
	asked  map[string]wal.LSN
}

// readRefusals adds to live what the log says of the occupied slots.
func (p *Prober) readRefusals(ctx context.Context, live *facts.Live, logsCommands, collects bool) {
	path := fmt.Sprintf("/proc/%d/fd/2", p.postmaster)
	if slices.ContainsFunc(live.Slots, func(slot facts.Slot) bool { return slot.Plugin != "" }) {
		// Under another manager, standard error may be a pipe or the journal.
		info, err := os.Stat(path)
		live.HidesCommands = !logsCommands || !collects && (err != nil || !info.Mode().IsRegular())
	}
	if live.HidesCommands || !slices.ContainsFunc(live.Slots, func(slot facts.Slot) bool { return slot.Occupied }) {
		p.refusals = refusals{}
		return
	}
	if collects {
		result := p.conn.ExecParams(ctx, "select pg_current_logfile()", nil, nil, nil, nil).Read()
		if result.Err != nil {
			return
		}
		if path = string(result.Rows[0][0]); !filepath.IsAbs(path) {
			path = p.path(path)
		}
	}
	p.refusals.read(path, live.Slots)
}

// read sets Asked on the occupied slots. It may pass lines over, since clients
// try again, but never takes an old one for new: that could open a slot wrongly.
func (r *refusals) read(path string, slots []facts.Slot) {
	asked := map[string]wal.LSN{}
	matches := loggedStart.FindAllSubmatch(r.newLines(path), -1)
	for i, slot := range slots {
		if !slot.Occupied {
			continue
		}
		at, known := r.asked[slot.Name]
		for _, match := range matches {
			if lsn, err := wal.ParseLSN(string(match[2])); err == nil && strings.EqualFold(string(match[1]), slot.Name) && string(match[2]) != never {
				at, known = lsn, true
			}
		}
		if known {
			asked[slot.Name], slots[i].Asked = at, &at
		}
	}
	r.asked = asked
}

// newLines returns the whole lines that a file has gained since the last call.
func (r *refusals) newLines(path string) []byte {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return nil
	}
	if r.file == nil || !os.SameFile(r.file, info) || info.Size() < r.offset {
		r.file, r.offset = info, info.Size()
		return nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer file.Close()
	r.offset = max(r.offset, info.Size()-maxLogRead)
	text := make([]byte, info.Size()-r.offset)
	n, _ := file.ReadAt(text, r.offset)
	text = text[:bytes.LastIndexByte(text[:n], '\n')+1]
	r.offset += int64(len(text))
	return text
}
