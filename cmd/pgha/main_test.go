package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/term"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/agent"
	"github.com/pgha/pgha/transport/rpc"
)

func TestFlagsFirst(t *testing.T) {
	for line, want := range map[string]string{
		"":                              "",
		"--config f status":             "status --config f",
		"--config status status":        "status --config status",
		"config --config=f check":       "config check --config=f",
		"leave b --yes --timeout 5s":    "leave --yes --timeout 5s -- b",
		"join a --no-wait b -timeout 1": "join --no-wait -timeout 1 -- a b",
		"leave -y status":               "leave -y -- status",
		"leave -- --yes":                "leave -- --yes",
		"leave b --timeout":             "leave --timeout",
		"stauts --check":                "stauts",
	} {
		got := flagsFirst(commands(), strings.Fields("pgha "+line))
		if got := strings.Join(got[1:], " "); got != want {
			t.Errorf("%q became %q, want %q", line, got, want)
		}
	}
}

// fakeAgent points the commands at an agent with fixed answers.
func fakeAgent(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "pgha.toml")
	t.Setenv("PGHA_CONFIG", file)
	content := fmt.Sprintf("name = 'a'\nadvertise = '127.0.0.1'\nwitness = true\nstate_dir = %q\nsecret_file = 'secret'\n", dir)
	if err := os.WriteFile(file, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	listener, err := rpc.ListenUnix(filepath.Join(dir, "agent.sock"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	order := rpc.Handle(func(ctx context.Context, o agent.Order, _ func(string)) (agent.Outcome, error) {
		names := strings.Join(o.Names, " ")
		switch names {
		case "refused":
			return agent.Outcome{}, errors.New("the agent refuses")
		case "slow":
			<-ctx.Done()
		}
		return agent.Outcome{Changed: names != "gone", Message: fmt.Sprintf("%s: dry run %t, no wait %t", names, o.DryRun, o.NoWait)}, nil
	})
	methods := rpc.Methods{
		string(agent.Leave): order, string(agent.Join): order,
		string(agent.Status): rpc.Handle(func(context.Context, any, func(string)) (ha.Status, error) {
			return ha.Status{Cluster: "main", Members: []ha.MemberStatus{{Name: "a"}}}, nil
		}),
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go methods.Serve(t.Context(), conn)
		}
	}()
}

func TestExitStatus(t *testing.T) {
	fakeAgent(t)
	for _, test := range []struct {
		line           string
		status         int
		stdout, stderr string
	}{
		{"version", 0, "pgha devel", ""},
		{"--help", 0, "status", ""},
		{"leave --help", 0, "--yes", ""},
		{"status", 0, "NOT healthy", ""},
		{"--format json status", 0, `"healthy": false`, ""},
		{"join b.example --no-wait c.example:1", 0, "b.example:7432 c.example:1: dry run false, no wait true", ""},
		{"leave b --yes", 0, "b: dry run false", ""},
		{"leave gone", 0, "unchanged: gone: dry run true", ""},

		{"status --check", exitFailed, "NOT healthy", ""},
		{"leave refused", exitFailed, "", "pgha: the agent refuses"},
		{"leave slow -y --timeout 50ms", exitFailed, "", "pgha: "},

		{"", exitUsage, "COMMANDS", "name a command"},
		{"config", exitUsage, "check", "name a command"},
		{"stauts --check", exitUsage, "", `no command "stauts"`},
		{"help stauts", exitUsage, "", "stauts"},
		{"status --bogus", exitUsage, "", "pgha status --help"},
		{"status --format xml", exitUsage, "", "table, json, tsv"},
		{"status extra", exitUsage, "", "wrong number of arguments"},
		{"join", exitUsage, "", "pgha join ADDRESS..."},
		{"join b.example:port", exitUsage, "", "the address"},
		{"leave b c", exitUsage, "", "wrong number of arguments"},
		{"leave b --timeout", exitUsage, "", "needs an argument"},
		{"leave b --timeout soon", exitUsage, "", "soon"},
		{"--config missing.toml status", exitUsage, "", "missing.toml"},
	} {
		t.Run(test.line, func(t *testing.T) { wantRun(t, test.line, test.status, test.stdout, test.stderr) })
	}
}

func TestNoTerminalIsNoConsent(t *testing.T) {
	if term.IsTerminal(int(os.Stdin.Fd())) {
		t.Skip("standard input is a terminal")
	}
	fakeAgent(t)
	wantRun(t, "leave b", exitUsage, "", "add --yes")
}

// wantRun looks for the texts in the output. An empty one means no output.
func wantRun(t *testing.T, line string, status int, stdout, stderr string) {
	t.Helper()
	var out, errs strings.Builder
	got := execute(strings.Fields("pgha "+line), &out, &errs)
	has := func(text, want string) bool { return strings.Contains(text, want) && (want != "" || text == "") }
	if got != status || !has(out.String(), stdout) || !has(errs.String(), stderr) {
		t.Errorf("got %d, %q, %q; want %d, %q, %q", got, &out, &errs, status, stdout, stderr)
	}
}
