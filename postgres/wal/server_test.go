package wal

import (
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

const segmentSize, pageSize = 1 << 20, 8 << 10

// server is a real PostgreSQL, reached only through a socket in its directory.
type server struct {
	Dir
	t         *testing.T
	bin, home string
	account   *syscall.Credential
}

func missing(t *testing.T, what string) {
	if os.Getenv("CI") == "true" {
		t.Fatal("found no", what)
	}
	t.Skip("found no", what)
}

func newServer(t *testing.T) *server {
	s := &server{t: t}
	for _, pattern := range []string{"/usr/local/pgsql/bin", "/usr/pgsql-*/bin", "/usr/lib/postgresql/*/bin"} {
		if found, _ := filepath.Glob(pattern + "/pg_waldump"); len(found) > 0 {
			s.bin = filepath.Dir(found[len(found)-1])
		}
	}
	if s.bin == "" {
		missing(t, "PostgreSQL server")
	}
	var err error
	// Another user could not enter t.TempDir.
	s.home, err = os.MkdirTemp("", "pgha-wal-")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(s.home) })
	if os.Geteuid() == 0 {
		nobody, err := user.Lookup("nobody")
		if err != nil {
			missing(t, "user nobody to run PostgreSQL as")
		}
		uid, _ := strconv.Atoi(nobody.Uid)
		gid, _ := strconv.Atoi(nobody.Gid)
		s.account = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
		must(t, os.Chown(s.home, uid, gid))
	}
	s.Dir = Dir{filepath.Join(s.home, "data", "pg_wal"), segmentSize, pageSize}
	if output, err := s.command("initdb", "--no-sync", "--wal-segsize=1", "--auth=trust", "--username=postgres").CombinedOutput(); err != nil {
		t.Fatalf("initdb: %v\n%s", err, output)
	}
	return s
}

func (s *server) command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(s.bin, name), args...)
	cmd.Dir, cmd.Env = s.home, []string{"LC_ALL=C", "PGDATA=" + filepath.Dir(s.Path), "PGHOST=" + s.home, "PGUSER=postgres"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: s.account, Pdeathsig: syscall.SIGQUIT}
	return cmd
}

// run starts the server, runs the statements and crashes it. It returns the first one's result.
func (s *server) run(statements ...string) string {
	var log strings.Builder
	postmaster := s.command("postgres", "-k", s.home, "--listen_addresses=", "--fsync=off", "--autovacuum=off",
		"--shared_buffers=8MB", "--wal_keep_size=1GB", "--max_wal_size=1GB", "--max_prepared_transactions=2")
	postmaster.Stderr = &log
	must(s.t, postmaster.Start())
	defer func() {
		_ = postmaster.Process.Signal(syscall.SIGQUIT)
		if _ = postmaster.Wait(); s.t.Failed() {
			s.t.Log(log.String())
		}
	}()
	for giveUp := time.Now().Add(time.Minute); s.command("pg_isready").Run() != nil; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(giveUp) {
			s.t.Fatal("PostgreSQL did not start")
		}
	}
	psql := s.command("psql", "-XAtq", "--set=ON_ERROR_STOP=1")
	psql.Stdin = strings.NewReader(strings.Join(statements, ";\n") + ";\n")
	output, err := psql.CombinedOutput()
	if err != nil {
		s.t.Fatalf("psql: %v\n%s", err, output)
	}
	first, _, _ := strings.Cut(string(output), "\n")
	return first
}

// dumped is a record as pg_waldump shows it.
type dumped struct {
	start  LSN
	length int
	kind   string
}

var dumpLine = regexp.MustCompile(`(?m)^rmgr: .*?/ *(\d+), tx: .*?lsn: (\S+), prev \S+ desc: (\w+)`)

func (s *server) dump(t *testing.T, d Dir, from Position) (records []dumped) {
	t.Helper()
	// It always ends with an error, where the log does.
	output, _ := exec.Command(filepath.Join(s.bin, "pg_waldump"), "-p", d.Path, "-t", fmt.Sprint(from.Timeline), "-s", from.LSN.String()).CombinedOutput()
	for _, match := range dumpLine.FindAllStringSubmatch(string(output), -1) {
		length, _ := strconv.Atoi(match[1])
		start, err := ParseLSN(match[2])
		must(t, err)
		records = append(records, dumped{start, length, match[3]})
	}
	if len(records) == 0 {
		t.Fatalf("pg_waldump shows no record:\n%s", output)
	}
	return records
}

// end walks over the record's bytes, the page headers between them, and its padding.
func (r dumped) end() LSN {
	if r.kind == "SWITCH" {
		return (r.start + LSN(r.length) + segmentSize - 1) &^ (segmentSize - 1)
	}
	at := r.start
	for left := r.length; left > 0; left -= 8 {
		if at%segmentSize == 0 {
			at += 40
		} else if at%pageSize == 0 {
			at += 24
		}
		at += 8
	}
	return at
}
