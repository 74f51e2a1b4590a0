package config

import (
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

func loadHooks(t *testing.T, table string) (Node, error) {
	t.Helper()
	return Load(writeFile(t, "name = 'n1'\nadvertise = '192.0.2.1'\npostgres.data_dir = '/data'\n[hooks]\n"+table))
}

func TestHooksGetTheirWordsPathsAndTimeouts(t *testing.T) {
	n, err := loadHooks(t, `
on_start = "/bin/notify --to 'the team' \"a|b\" '$x' 'a\\.b' ''"
on_stop = ["bin/drop", "a b; c", 5]
on_restart = ""
on_reload = []
on_reload_timeout = 1
pre_promote_timeout = "2min"
pre_promote = "fence"
timeout = 5
`)
	must(t, err)
	want := Hooks{
		OnStart:    {[]string{"/bin/notify", "--to", "the team", "a|b", "$x", `a\.b`, ""}, 5 * time.Second},
		OnStop:     {[]string{filepath.Join(filepath.Dir(n.Path), "bin/drop"), "a b; c", "5"}, 5 * time.Second},
		PrePromote: {[]string{"fence"}, 2 * time.Minute},
	}
	if !reflect.DeepEqual(n.Hooks, want) {
		t.Errorf("got %q, want %q", n.Hooks, want)
	}
	if n, err = loadHooks(t, `before_stop = "drain"`); err != nil || n.Hooks[BeforeStop].Timeout != 30*time.Second {
		t.Errorf("got %v, %v, want the default timeout", n.Hooks, err)
	}
}

func TestHooksThatWouldBeMisreadAreRefused(t *testing.T) {
	for value, cause := range map[string]string{
		`"a hunter2 | b"`:      "no shell runs it",
		`"a hunter2 && b"`:     "no shell runs it",
		`"a hunter2;b"`:        "no shell runs it",
		`"a hunter2 2>/tmp/x"`: "no shell runs it",
		`"a $hunter2"`:         "no shell runs it",
		`"a $(hunter2)"`:       "no shell runs it",
		"'a `hunter2`'":        "no shell runs it",
		`"PASS=hunter2 a"`:     "put env in front",
		`"a 'hunter2"`:         "not closed",
		`'a "hunter2\n"'`:      "backslash",
		`"a “hunter2”"`:        "curly",
		`"a –hunter2"`:         "dash",
		`"a\nhunter2"`:         "line break",
		`"~/hunter2"`:          "does not expand",
		`["", "hunter2"]`:      "must start with a program",
		`["a", true]`:          "word 2 must be text",
		`["a", "\u0000"]`:      "zero byte",
		`true`:                 "a list of its words",
	} {
		_, err := loadHooks(t, "on_start = "+value)
		wantError(t, err, "line 5", "hooks.on_start", cause)
	}
	_, err := loadHooks(t, "timeout = 0")
	wantError(t, err, "hooks.timeout must be from 100ms to 1h")
	_, err = loadHooks(t, "on_rolechange = 'a'")
	wantError(t, err, "nearest valid key is hooks.on_role_change")
}

// Whoever may change the cluster's settings must not get to run commands that way.
func TestHooksAreNoClusterSetting(t *testing.T) {
	_, err := loadHooks(t, "[bootstrap.hooks]\non_start = 'a'")
	wantError(t, err, "unknown table [bootstrap.hooks]")
}

func FuzzCommand(f *testing.F) {
	for _, seed := range []string{`a 'b c' "d\"e" ''`, `a 2>b`, "a `b` $(c)", `a\`, `'a\.b' "$x"`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, line string) {
		words, err := splitCommand(line)
		if err != nil {
			return
		}
		var quoted []string
		for _, word := range words {
			quoted = append(quoted, "'"+strings.ReplaceAll(word, "'", `'"'"'`)+"'")
		}
		if again, err := splitCommand(strings.Join(quoted, " ")); err != nil || !slices.Equal(again, words) {
			t.Errorf("%q gave %q, and those in quotes %q, %v", line, words, again, err)
		}
	})
}
