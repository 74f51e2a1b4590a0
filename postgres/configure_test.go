package postgres

import (
	"os"
	"os/exec"
	"reflect"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgha/pgha/config"
)

var awkward = []string{"plain", "", "two words", "it's", `back\slash\`, `"$HOME" ; * #`, "a=b", "new\nline"}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%q:\n got %#v\nwant %#v", what, got, want)
	}
}

func newServer(t *testing.T) *Server {
	return New(config.Node{Name: "a", StateDir: t.TempDir(), Postgres: config.Postgres{DataDir: t.TempDir(), Port: 5432}}, 0)
}

func TestConninfoSurvivesAParser(t *testing.T) {
	for _, value := range awkward {
		parsed, err := pgconn.ParseConfig(conninfo("application_name", value, "port", "7", "sslmode", "disable"))
		must(t, err)
		equal(t, value, []any{parsed.RuntimeParams["application_name"], parsed.Port}, []any{value, uint16(7)})
	}
}

func TestShellQuoteSurvivesAShell(t *testing.T) {
	for _, word := range awkward {
		output, err := exec.Command("/bin/sh", "-c", "printf '[%s]' first "+shellQuote(word)).Output()
		must(t, err)
		equal(t, word, string(output), "[first]["+word+"]")
	}
}

func TestRender(t *testing.T) {
	equal(t, "render", render(map[string]string{"c": "x\r\nport = 1", "b": `it's \`, "a": ""}),
		generated+"a = ''\n"+`b = 'it''s \\'`+"\n"+`c = 'x\r\nport = 1'`+"\n")
}

func TestEdits(t *testing.T) {
	const (
		top    = "include_if_exists 'pgha.defaults.conf'\n"
		bottom = "include_if_exists 'pgha.conf'\n"
		block  = blockBegin + "ours\n" + blockEnd
		off    = "# set by pgha instead: "
	)
	ours := func(conf string) string { return withBlock(conf, []string{"ours"}) }
	managed := func(synchronous bool) func(string) string {
		var c Config
		if synchronous {
			c.SyncNames = new("")
		}
		return func(conf string) string { return withoutManaged(conf, c) }
	}
	const syncList = "synchronous_standby_names\t= '*'\n"
	for name, test := range map[string]struct {
		edit      func(string) string
		old, want string
	}{
		"includes in an empty file":  {withIncludes, "", top + bottom},
		"no final newline":           {withIncludes, "a = 1", top + "a = 1\n" + bottom},
		"lines outside the includes": {withIncludes, "a = 1\n" + top + bottom + "b = 2\n", top + "a = 1\nb = 2\n" + bottom},
		"an include commented out":   {withIncludes, top + "#" + bottom, top + "#" + bottom + bottom},
		"a new block":                {ours, "theirs", block + "theirs"},
		"an old block, pushed down":  {ours, "above\n" + blockBegin + "old\n" + blockEnd + "below\n", block + "above\nbelow\n"},
		"a block with no end":        {ours, blockBegin + "theirs\n", block + "theirs\n"},
		"a block saved on Windows":   {ours, strings.ReplaceAll(blockBegin+"old\n"+blockEnd+"below\n", "\n", "\r\n"), block + "below\r\n"},
		"managed parameters":         {managed(false), "port = '1'\n  Primary_Conninfo='x'\n", off + "port = '1'\n" + off + "  Primary_Conninfo='x'\n"},
		"the list, asynchronously":   {managed(false), syncList, syncList},
		"the list, synchronously":    {managed(true), syncList, off + syncList},
		"other parameters":           {managed(false), "# port = 1\n\nwork_mem = 'port'", "# port = 1\n\nwork_mem = 'port'"},
	} {
		equal(t, name, test.edit(test.old), test.want)
		equal(t, name+", again", test.edit(test.want), test.want)
	}
}

func TestConfigure(t *testing.T) {
	s := newServer(t)
	must(t, os.Mkdir(s.path("pg_wal"), 0o700))
	c := Config{Settings: config.Settings{Parameters: map[string]string{"work_mem": "8MB", "port": "1"}, HBA: []string{"host all app all md5"}}}
	if _, err := s.Configure(c); err == nil {
		t.Error("configured a directory with no postgresql.conf")
	}
	must(t, os.WriteFile(s.path("postgresql.conf"), []byte("own = 1\n"), 0o600))
	for _, step := range []struct {
		upstream string
		changed  bool
	}{{"", true}, {"", false}, {"b.example", true}, {"b.example", false}} {
		c.Upstream.Host = step.upstream
		changed, err := s.Configure(c)
		equal(t, "upstream "+step.upstream, []any{changed, err}, []any{step.changed, nil})
	}
	for file, wanted := range map[string][]string{
		"postgresql.conf": {"\nown = 1\n"},
		managedFile:       {"work_mem = '8MB'", "\nport = '5432'", "primary_conninfo = 'host=b.example ", "options=''-c "},
		"pg_hba.conf":     {"reject\nhost all app all md5\n"},
	} {
		content, err := os.ReadFile(s.path(file))
		must(t, err)
		for _, want := range wanted {
			if !strings.Contains(string(content), want) {
				t.Errorf("%s lacks %q:\n%s", file, want, content)
			}
		}
	}
}

func TestDelayedStandbyHoldsNoVacuumBackForASlot(t *testing.T) {
	s, c := newServer(t), Config{Settings: config.Settings{Slots: []config.Slot{{Name: "cdc", Database: "shop", Plugin: "pgoutput"}}}}
	equal(t, "feedback", s.parameters(c)["hot_standby_feedback"], "on")
	c.ReplayDelay = 1
	equal(t, "feedback with a delay", s.parameters(c)["hot_standby_feedback"], "")
}
