package postgres

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/pgha/pgha/postgres/spawn"
)

const oldestMajor, newestMajor = 14, 18

// dataMajor is the version of the data directory, or 0 if it has none.
func (s *Server) dataMajor() int {
	content, _ := os.ReadFile(s.path("PG_VERSION"))
	whole, _, _ := strings.Cut(strings.TrimSpace(string(content)), ".")
	major, _ := strconv.Atoi(whole)
	return major
}

// BinDir finds the binaries: those of the node file, else those that match the
// data, else those that match the cluster, else the newest.
func (s *Server) BinDir() (string, error) {
	if dir := s.node.Postgres.BinDir; dir != "" {
		if !hasServer(dir) {
			return "", fmt.Errorf("postgres.bin_dir %s holds no PostgreSQL server: correct it, or leave it out", dir)
		}
		return dir, nil
	}
	wanted := cmp.Or(s.dataMajor(), int(s.major.Load()))
	for major := newestMajor; major >= oldestMajor; major-- {
		for _, layout := range []string{"/usr/lib/postgresql/%d/bin", "/usr/pgsql-%d/bin"} {
			if dir := fmt.Sprintf(layout, major); (wanted == 0 || major == wanted) && hasServer(dir) {
				return dir, nil
			}
		}
	}
	for _, dir := range append(filepath.SplitList(os.Getenv("PATH")), "/usr/local/pgsql/bin") {
		if filepath.IsAbs(dir) && hasServer(dir) {
			if version, err := binaryVersion(dir); err == nil && (wanted == 0 || version.Major == wanted) {
				return dir, nil
			}
		}
	}
	version := fmt.Sprintf("%d to %d", oldestMajor, newestMajor)
	if wanted != 0 {
		version = strconv.Itoa(wanted)
	}
	return "", fmt.Errorf("found no PostgreSQL %s server: install it, or set postgres.bin_dir", version)
}

func hasServer(dir string) bool {
	for _, name := range []string{"postgres", "initdb", "pg_controldata", "pg_basebackup", "pg_rewind"} {
		if _, err := os.Stat(filepath.Join(dir, name)); err != nil {
			return false
		}
	}
	return true
}

// Version is that of PostgreSQL's programs. Minor is 0 before a release.
type Version struct{ Major, Minor int }

func (v Version) String() string { return fmt.Sprintf("%d.%d", v.Major, v.Minor) }

func binaryVersion(dir string) (v Version, err error) {
	output, err := exec.Command(filepath.Join(dir, "postgres"), "--version").Output()
	if err == nil {
		_, err = fmt.Sscanf(string(output), "postgres (PostgreSQL) %d.%d", &v.Major, &v.Minor)
	}
	if v.Major == 0 {
		return v, fmt.Errorf("%s/postgres does not tell its version (%w): install it again, or correct postgres.bin_dir", dir, err)
	}
	return v, nil
}

// CheckBinaries returns the binaries' directory and version, if they suit the
// data and the cluster.
func (s *Server) CheckBinaries() (dir string, version Version, err error) {
	if dir, err = s.BinDir(); err == nil {
		version, err = binaryVersion(dir)
	}
	switch major, wanted := version.Major, cmp.Or(s.dataMajor(), int(s.major.Load())); {
	case err != nil:
	case major < oldestMajor:
		err = fmt.Errorf("%s holds PostgreSQL %d; pgha needs %d or later", dir, major, oldestMajor)
	case wanted != 0 && major != wanted:
		err = fmt.Errorf("%s holds PostgreSQL %d, but the data is of version %d: correct postgres.bin_dir", dir, major, wanted)
	}
	return dir, version, err
}

// tool is a run of one of PostgreSQL's programs.
type tool struct {
	name  string
	args  []string
	input string
	// dir is where it runs, if not in /.
	dir string
	// line, if set, gets each line of output as it comes.
	line func(string)
}

// run returns the tool's last lines of output. The tool dies with the agent, so
// that the next agent finds the data directory at rest.
func (s *Server) run(ctx context.Context, t tool) ([]string, error) {
	dir, err := s.BinDir()
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, filepath.Join(dir, t.name), t.args...)
	cmd.Dir, cmd.Env = cmp.Or(t.dir, "/"), append(spawn.Environment(), "LC_ALL=C", "LANGUAGE=", s.stalePID())
	cmd.Stdin = strings.NewReader(t.input)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = time.Second
	output := &lineWriter{each: t.line}
	cmd.Stdout, cmd.Stderr = output, output

	err = runOrdinary(cmd)
	if err != nil {
		if ctx.Err() != nil {
			return nil, fmt.Errorf("%s was interrupted", t.name)
		}
		return output.lines, fmt.Errorf("%s failed: %s", t.name, cmp.Or(complaint(output.lines), err.Error()))
	}
	return output.lines, nil
}

// runOrdinary runs a program without the agent's privileges.
func runOrdinary(cmd *exec.Cmd) error {
	return spawn.OnOwnThread(func() error {
		if err := cmd.Start(); err != nil {
			return err
		}
		spawn.Expose(cmd.Process.Pid)
		return cmd.Wait()
	})
}

// complaint picks the lines that say what went wrong.
func complaint(lines []string) string {
	for i, line := range lines {
		for _, mark := range []string{"error: ", "FATAL:  ", "PANIC:  ", "ERROR:  "} {
			if _, text, found := strings.Cut(line, mark); found {
				if i+1 < len(lines) && (strings.Contains(lines[i+1], "hint: ") || strings.Contains(lines[i+1], "HINT:  ")) {
					text += " (" + lines[i+1][strings.Index(strings.ToLower(lines[i+1]), "hint: "):] + ")"
				}
				return text
			}
		}
	}
	return strings.Join(lines[max(0, len(lines)-2):], " ")
}

// lineWriter keeps the last lines written to it.
type lineWriter struct {
	each    func(string)
	pending []byte
	lines   []string
}

func (w *lineWriter) Write(data []byte) (int, error) {
	const keep = 100
	w.pending = append(w.pending, data...)
	for {
		end := bytes.IndexAny(w.pending, "\r\n")
		if end < 0 {
			w.pending = w.pending[max(0, len(w.pending)-bufio.MaxScanTokenSize):]
			return len(data), nil
		}
		line := strings.TrimSpace(string(w.pending[:end]))
		w.pending = w.pending[end+1:]
		if line == "" {
			continue
		}
		w.lines = append(w.lines[max(0, len(w.lines)-keep+1):], line)
		if w.each != nil {
			w.each(line)
		}
	}
}
