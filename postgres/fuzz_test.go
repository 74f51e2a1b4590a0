package postgres

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/wal"
)

func FuzzControlData(f *testing.F) {
	f.Add(controlData)
	f.Add(strings.Replace(controlData, "8192", "1024", 1))
	f.Add(controlData + "\nBytes per WAL segment: 0")
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, output string) {
		lines := strings.Split(output, "\n")
		c, err := parseControl(lines, dir)
		if err != nil {
			return
		}
		if c.systemID == "" || c.state == "" || len(c.limits) != len(limitFields) {
			t.Errorf("accepted %+v", c)
		}
		// Newer versions of PostgreSQL print more.
		again, err := parseControl(slices.Concat([]string{"A new field: 1"}, lines, []string{"WARNING"}), dir)
		equal(t, "among other lines", []any{again, err}, []any{c, nil})
		// Whatever the sizes, an empty pg_wal has no record.
		tail, _ := c.log.Tail(c.checkpoint)
		equal(t, "the tail", tail, wal.Tail{})
	})
}

func FuzzBackupLabel(f *testing.F) {
	f.Add("START WAL LOCATION: 0/2000028 (file 0000001A0000000000000002)\nCHECKPOINT LOCATION: 0/2000060\nLABEL: a: b\n")
	s := New(config.Node{Postgres: config.Postgres{DataDir: f.TempDir()}}, 0)
	f.Fuzz(func(t *testing.T, label string) {
		must(t, os.WriteFile(s.path(backupLabel), []byte(label), 0o600))
		checkpoint, redo, err := s.readLabel()
		if err != nil {
			return
		}
		label = fmt.Sprintf("START WAL LOCATION: %s (file %08X%016X)\nCHECKPOINT LOCATION: %s\n", redo, checkpoint.Timeline, 2, checkpoint.LSN)
		must(t, os.WriteFile(s.path(backupLabel), []byte(label), 0o600))
		checkpointAgain, redoAgain, err := s.readLabel()
		equal(t, label, []any{checkpointAgain, redoAgain, err}, []any{checkpoint, redo, nil})
	})
}

// keepsLines fails unless each of the operator's lines is in edited, in order.
func keepsLines(t *testing.T, conf, edited string) {
	t.Helper()
	for line := range strings.Lines(conf) {
		var found bool
		if strings.Contains(line, "pgha") {
			continue
		}
		if _, edited, found = strings.Cut(edited, strings.TrimSuffix(line, "\n")); !found {
			t.Fatalf("the line %q is lost", line)
		}
	}
}

func FuzzEdits(f *testing.F) {
	f.Add("port = 1\n#a\n\tPRIMARY_conninfo\t'x'\r\ninclude_if_exists 'pgha.conf'\nlast", "host all all all md5")
	f.Add("above\n"+blockBegin+"unclosed\n", "local a b peer # a note")
	f.Add("theirs "+blockBegin+"more\n", "local a b peer")
	f.Add("", "local a b peer "+strings.TrimSpace(blockEnd))
	f.Fuzz(func(t *testing.T, conf, rule string) {
		edits := map[string]func(string) string{
			"includes": withIncludes,
			"managed": func(conf string) string {
				return withoutManaged(conf, Config{SyncNames: new(""), Awaited: []string{"a"}})
			},
		}
		// What lies between pgha's two marks is pgha's to replace.
		if settings, err := config.DefaultSettings().Set("postgresql.pg_hba", rule); err == nil && !strings.Contains(conf, strings.TrimSpace(blockEnd)) {
			edits["block"] = func(conf string) string { return withBlock(conf, settings.HBA) }
			equal(t, "the rule, taken away", withBlock(edits["block"](conf), nil), withBlock(conf, nil))
		}
		for name, edit := range edits {
			edited := edit(conf)
			equal(t, name+", again", edit(edited), edited)
			keepsLines(t, conf, edited)
		}
	})
}

// As in PostgreSQL's guc-file.l.
var (
	quotedSetting = regexp.MustCompile(`^name = '((?:[^'\\\n]|\\.|'')*)'\n$`)
	unescape      = strings.NewReplacer(`''`, `'`, `\\`, `\`, `\n`, "\n", `\r`, "\r")
)

func FuzzRender(f *testing.F) {
	for _, value := range awkward {
		f.Add(value)
	}
	f.Fuzz(func(t *testing.T, value string) {
		line := strings.TrimPrefix(render(map[string]string{"name": value}), generated)
		if match := quotedSetting.FindStringSubmatch(line); match == nil || unescape.Replace(match[1]) != value {
			t.Errorf("PostgreSQL would misread %q", line)
		}
	})
}
