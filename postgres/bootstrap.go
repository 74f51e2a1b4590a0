package postgres

import (
	"context"
	"crypto/hmac"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/pgha/pgha/config"
)

// Initdb makes a new database in an empty data directory. Its locale is one
// that every host has, so that a standby never sorts differently.
func (s *Server) Initdb(ctx context.Context) error {
	t := tool{name: "initdb", args: []string{
		"--pgdata", s.DataDir(), "--username=" + s.node.Postgres.Superuser, "--data-checksums", "--encoding=UTF8", "--locale=C.UTF-8",
		"--auth-local=peer", "--auth-host=scram-sha-256", "--no-instructions",
	}}
	if dir := s.node.Postgres.WALDir; dir != "" {
		t.args = append(t.args, "--waldir", dir)
	}
	if path := s.node.Postgres.SuperuserPasswordFile; path != "" {
		password, err := config.ReadPassword(path)
		if err != nil {
			return err
		}
		t.args, t.input = append(t.args, "--pwfile=/dev/stdin"), password+"\n"
	}
	_, err := s.run(ctx, t)
	return err
}

// CheckLayout refuses a server whose files are not where the node file says.
func (s *Server) CheckLayout(ctx context.Context) error {
	if _, err := os.Stat(s.confPath(mainFile)); err != nil && s.has(mainFile) && !s.Running() {
		return nil // postgres.config_dir has yet to be filled
	} else if err != nil {
		return fmt.Errorf("there is no %s: set postgres.config_dir to the folder that has postgresql.conf, pg_hba.conf and pg_ident.conf", s.confPath(mainFile))
	}
	for _, file := range [][2]string{{"hba_file", s.confPath(hbaFile)}, {"ident_file", s.confPath(identFile)}, {"data_directory", s.DataDir()}} {
		parameter, wanted := file[0], file[1]
		lines, err := s.run(ctx, tool{name: "postgres", args: []string{"-C", parameter, "-D", s.DataDir(), "-c", "config_file=" + s.confPath(mainFile)}})
		if err != nil {
			return err
		}
		// Unset, it points into the data directory; a server that pgha starts is told otherwise.
		unset := len(lines) > 0 && lines[len(lines)-1] == s.path(filepath.Base(wanted)) && !s.Running()
		if !unset && (len(lines) == 0 || !sameFile(lines[len(lines)-1], wanted)) {
			return fmt.Errorf("pgha needs %s to be %s: correct that in %s, or the node file", parameter, wanted, s.confPath(mainFile))
		}
	}
	return nil
}

func sameFile(a, b string) bool {
	first, errFirst := os.Stat(a)
	second, errSecond := os.Stat(b)
	return errFirst == nil && errSecond == nil && os.SameFile(first, second)
}

// CreateRoles makes or resets pgha's roles on a stopped primary.
func (s *Server) CreateRoles(ctx context.Context, passwords Passwords) error {
	script, err := roleScript(passwords)
	if err == nil {
		err = s.seedConfig()
	}
	if err != nil {
		return err
	}
	return s.singleUser(ctx, strings.Join(script, "\n")+"\n")
}

// roleScript gives each role only what its job takes. Only verifiers of the passwords reach the server.
func roleScript(passwords Passwords) (script []string, err error) {
	replication, err := scramVerifier(passwords.Replication)
	if err != nil {
		return nil, err
	}
	rewind, err := scramVerifier(passwords.Rewind)
	if err != nil {
		return nil, err
	}
	for _, role := range [][2]string{
		{agentRole, "superuser password null"},
		{replicationRole, "nosuperuser replication password '" + replication + "'"},
		{rewindRole, "nosuperuser password '" + rewind + "'"},
	} {
		script = append(script,
			fmt.Sprintf("do $$ begin if to_regrole('%[1]s') is null then create role %[1]s; end if; end $$", role[0]),
			fmt.Sprintf("alter role %s login %s", role[0], role[1]))
	}
	return append(script, "grant connect on database postgres to "+rewindRole,
		"grant execute on function pg_ls_dir(text, boolean, boolean), pg_stat_file(text, boolean), "+
			"pg_read_binary_file(text), pg_read_binary_file(text, bigint, bigint, boolean) to "+rewindRole), nil
}

// singleUser runs a script, one statement a line, where no client can connect.
// That also completes a crash recovery, and it removes no WAL.
func (s *Server) singleUser(ctx context.Context, script string) error {
	args := append([]string{"--single"}, s.overrides(
		"exit_on_error=on", "synchronous_commit=local", "default_transaction_read_only=off", "search_path=pg_catalog",
		"log_statement=none", "log_min_error_statement=panic", "log_min_duration_statement=-1",
	)...)
	_, err := s.run(ctx, tool{name: "postgres", args: append(args, "postgres"), input: script})
	return err
}

// overrides are the options of a private run of the server.
func (s *Server) overrides(settings ...string) []string {
	args := s.location()
	for _, setting := range append(settings, "wal_keep_size=1000GB", "max_slot_wal_keep_size=-1", "logging_collector=off", "log_destination=stderr") {
		args = append(args, "-c", setting)
	}
	return args
}

// scramVerifier is what PostgreSQL stores for an ASCII password (RFC 5802).
func scramVerifier(password string) (string, error) {
	const iterations = 4096
	salt := []byte(rand.Text())
	salted, err := pbkdf2.Key(sha256.New, password, salt, iterations, sha256.Size)
	if err != nil {
		return "", err
	}
	derive := func(label string) []byte {
		mac := hmac.New(sha256.New, salted)
		mac.Write([]byte(label))
		return mac.Sum(nil)
	}
	stored := sha256.Sum256(derive("Client Key"))
	encode := base64.StdEncoding.EncodeToString
	return fmt.Sprintf("SCRAM-SHA-256$%d:%s$%s:%s", iterations, encode(salt), encode(stored[:]), encode(derive("Server Key"))), nil
}
