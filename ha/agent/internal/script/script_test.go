package script

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

// leavesChild prints the id of a process in its group. Neither heeds a polite signal.
const leavesChild = `trap '' TERM INT HUP IO; sleep 300 & echo $!; `

// With SCRIPT_TEST set, the test binary stands in for an agent that runs it.
func TestMain(m *testing.M) {
	if text := os.Getenv("SCRIPT_TEST"); text != "" {
		go func() {
			if _, err := os.Stdin.Read(make([]byte, 1)); err == nil {
				panic(syscall.Exec("/bin/sleep", []string{"sleep", "300"}, nil))
			}
		}()
		if err := shell(text, func(line string) { fmt.Println(line) }).Run(context.Background()); err != nil {
			panic(err)
		}
		return
	}
	os.Exit(m.Run())
}

func shell(text string, line func(string)) Script {
	return Script{Words: []string{"sh", "-c", text}, Timeout: time.Minute, Line: line}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("got %v, want an error with %q", err, part)
	}
}

func alive(pid string) bool {
	stat, err := os.ReadFile("/proc/" + pid + "/stat")
	return err == nil && !strings.Contains(string(stat), ") Z ")
}

func kill(pid string) {
	if id, err := strconv.Atoi(pid); err == nil {
		_ = syscall.Kill(id, syscall.SIGKILL)
	}
}

func waitGone(t *testing.T, pid string) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); alive(pid); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			kill(pid)
			t.Fatalf("process %s lives on", pid)
		}
	}
}

func TestWordsArriveAsTheyAre(t *testing.T) {
	lines := make(chan string, 10)
	words := []string{"a b", "$HOME", "; x", "*"}
	must(t, Script{Words: append([]string{"printf", `%s\n`}, words...), Line: func(line string) { lines <- line }}.Run(t.Context()))
	if got := []string{<-lines, <-lines, <-lines, <-lines}; !slices.Equal(got, words) {
		t.Errorf("got %q", got)
	}
}

func TestTheWholeGroupIsKilled(t *testing.T) {
	for _, row := range []struct{ name, ending, cause string }{
		{"cancelled", "wait", context.Canceled.Error()},
		{"failed", "exit 3", "exited with status 3"},
		{"killed", "kill -9 $$", "ended with signal: killed"},
	} {
		t.Run(row.name, func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			child := make(chan string, 1)
			wantError(t, shell(leavesChild+row.ending, func(line string) {
				if child <- line; row.name == "cancelled" {
					cancel()
				}
			}).Run(ctx), row.cause)
			waitGone(t, <-child)
		})
	}
}

func TestATimeoutKillsTheGroup(t *testing.T) {
	// On a busy machine a short one may pass before the shell has started.
	for timeout := 200 * time.Millisecond; ; timeout *= 2 {
		child := make(chan string, 1)
		s := shell(leavesChild+"wait", func(line string) { child <- line })
		s.Timeout = timeout
		wantError(t, s.Run(t.Context()), "did not finish within "+timeout.String())
		if len(child) > 0 || timeout > 30*time.Second {
			waitGone(t, <-child)
			return
		}
	}
}

func TestACommandThatSucceedsMayLeaveAProcessBehind(t *testing.T) {
	gate := filepath.Join(t.TempDir(), "gate")
	lines := make(chan string, 2)
	s := shell(`(while [ -d "${GATE%/*}" ] && [ ! -e "$GATE" ]; do sleep 0.02; done; echo later) &`, func(line string) { lines <- line })
	s.Env = []string{"GATE=" + gate}
	must(t, s.Run(t.Context()))
	must(t, os.WriteFile(gate, nil, 0o600))
	select {
	case <-lines:
	case <-time.After(time.Minute):
		t.Error("it did not live to print")
	}
}

func asAgent(text string, env ...string) *exec.Cmd {
	cmd := exec.Command(os.Args[0])
	cmd.Env = slices.Concat(os.Environ(), env, []string{"SCRIPT_TEST=" + text, "GORACE=atexit_sleep_ms=0"})
	return cmd
}

func TestTheGroupDiesWithTheAgent(t *testing.T) {
	for _, how := range []string{"killed", "replaced"} {
		t.Run(how, func(t *testing.T) {
			// The agent reads the output from the start, and so may pass it on before the tether holds.
			agent := asAgent(`until grep -qs 'flags:.*2...1$' /proc/$PPID/fdinfo/*; do sleep 0.02; done; ` + leavesChild + "wait")
			input, err := agent.StdinPipe()
			must(t, err)
			output, err := agent.StdoutPipe()
			must(t, err)
			must(t, agent.Start())
			defer func() { _ = errors.Join(agent.Process.Kill(), agent.Wait()) }()
			line, err := bufio.NewReader(output).ReadString('\n')
			must(t, err)
			child := strings.TrimSpace(line)
			if !alive(child) {
				t.Fatalf("%q is no process", child)
			}
			if how == "killed" {
				err = agent.Process.Kill()
			} else {
				_, err = input.Write([]byte{0})
			}
			must(t, err)
			waitGone(t, child)
		})
	}
}

func TestNoDescriptorOrPasswordIsInherited(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "private"))
	must(t, err)
	defer file.Close()
	agent := asAgent(`echo "$KEPT,$PGPASSWORD,$PGHA_FORCED"; ls -l /proc/$$/fd`, "KEPT=yes", "PGPASSWORD=hunter2", "PGHA_FORCED=true")
	agent.ExtraFiles = []*os.File{file}
	output, err := agent.Output()
	must(t, err)
	if text := string(output); !strings.HasPrefix(text, "yes,,\n") || strings.Contains(text, file.Name()) || strings.Contains(text, " 3 -> ") {
		t.Errorf("the command saw:\n%s", text)
	}
}

func TestOutputIsBounded(t *testing.T) {
	var lines []string
	out := &output{each: func(line string) { lines = append(lines, line) }}
	out.read(bufio.NewReader(strings.NewReader(strings.Repeat("x", 1<<20) + "\n\x1b[1m\xff\n" + strings.Repeat("more\n", 1000) + "the cause")))
	if len(lines) != maxLines+1 || len(lines[0]) != maxLineSize || lines[1] != "[1m" || !strings.Contains(lines[maxLines], "left out") {
		t.Errorf("got %d lines: %.600q", len(lines), lines)
	}
	wantError(t, out.explain(errors.New("failed")), "failed (the cause)")
	must(t, shell("yes | head -c 1000000", func(string) {}).Run(t.Context()))
}

func TestAProgramThatCannotRunIsExplained(t *testing.T) {
	write := func(text string, mode os.FileMode) string {
		path := filepath.Join(t.TempDir(), "hook")
		// By another process: a file that this one had open during some fork would be busy.
		must(t, exec.Command("sh", "-c", `printf %s "$1" > "$0"`, path, text).Run())
		must(t, os.Chmod(path, mode))
		return path
	}
	for program, cause := range map[string]string{
		"no-such-program":                   "is not in PATH",
		"/no/such/program":                  "does not exist",
		t.TempDir():                         "is not executable",
		write("#!/bin/sh\n", 0o644):         "chmod +x",
		write("true\n", 0o755):              "must begin with",
		write("\ufeff#!/bin/sh\n", 0o755):   "must begin with",
		write("#!/bin/sh\r\n", 0o755):       "Windows line ends",
		write("#!/no/python -u\n\n", 0o755): "needs /no/python",
	} {
		wantError(t, Check(program), cause)
		wantError(t, Script{Words: []string{program}}.Run(t.Context()), cause)
	}
	must(t, errors.Join(Check("sh"), Check(write("#! /usr/bin/env sh\n", 0o700))))
}
