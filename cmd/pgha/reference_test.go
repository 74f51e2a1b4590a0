package main

import (
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"

	"github.com/pgha/pgha/cmd/pgha/internal/reference"
)

func TestManualListsEveryCommandAndFlag(t *testing.T) {
	page, err := os.ReadFile("../../docs/commands.md")
	if err != nil {
		t.Fatal(err)
	}
	table, _, _ := strings.Cut(string(page), "\n\nA command that changes")
	synopses := map[string]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| (`.*?`) \\|").FindAllStringSubmatch(table, -1) {
		for synopsis := range strings.SplitSeq(strings.Trim(row[1], "`"), "`, `") {
			synopses[strings.TrimSpace(regexp.MustCompile(`^[a-z ]+`).FindString(synopsis))] = synopsis
		}
	}
	reference.Walk(commands(), func(name string, command *cli.Command) {
		synopsis, listed := synopses[name]
		if delete(synopses, name); !listed && len(command.Subcommands) == 0 {
			t.Errorf("the manual lacks the command %s", name)
		}
		var flags []string
		for _, flag := range command.Flags {
			// The text below the table has these.
			if name := "--" + flag.Names()[0]; !slices.Contains([]string{"--timeout", "--no-wait", "--yes"}, name) {
				flags = append(flags, name)
			}
		}
		documented := regexp.MustCompile(`--[a-z-]+`).FindAllString(synopsis, -1)
		if slices.Sort(flags); !slices.Equal(flags, slices.Sorted(slices.Values(documented))) {
			t.Errorf("%s has the flags %v, and in the manual %v", name, flags, documented)
		}
	})
	for name := range synopses {
		t.Errorf("the manual has a command %s", name)
	}
}

func TestManPageHasTheCommands(t *testing.T) {
	wantRun(t, "manual", 0, "config check [ADDRESS...]", "")
	wantRun(t, "manual", 0, "--candidate", "")
}

func TestCompletion(t *testing.T) {
	for line, want := range map[string]string{
		"pgha sw":                  "switchover",
		"pgha gu":                  "",
		"pgha --config f config s": "show set",
		"pgha switchover --ca":     "--candidate --cancel",
		"pgha leave n1 --y":        "--yes",
		"pgha status --config --":  "",
	} {
		script := reference.Bash(commands()) + `COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _pgha; echo "${COMPREPLY[@]}"`
		got, err := exec.Command("bash", append([]string{"-c", script, "bash"}, strings.Fields(line)...)...).CombinedOutput()
		if err != nil || strings.TrimSpace(string(got)) != want {
			t.Errorf("%s: got %q, %v; want %q", line, got, err, want)
		}
	}
}
