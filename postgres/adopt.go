package postgres

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// CheckUnmanaged refuses a server whose Patroni was not paused: the
// other hosts' Patroni would promote a standby beside it.
func (s *Server) CheckUnmanaged() error {
	const file = "patroni.dynamic.json"
	var dynamic struct{ Pause bool }
	content, err := os.ReadFile(s.path(file))
	if err != nil || json.Unmarshal(content, &dynamic) == nil && dynamic.Pause {
		return nil
	}
	return fmt.Errorf("Patroni has managed this server, and was not paused, so another host may be or become the primary: "+ //nolint:staticcheck // a name
		"start Patroni here, and run `patronictl pause --wait`. If no Patroni runs on any host, and you know which was the last primary, remove %s", s.path(file))
}

// Enlist makes pgha's roles on a running primary that pgha has never seen. To
// need no password, it lets this user in as the superuser for that long.
func (s *Server) Enlist(ctx context.Context, passwords Passwords) (err error) {
	postmaster, superuser := s.notedPID(), s.node.Postgres.Superuser
	script, err := roleScript(passwords)
	if err != nil {
		return err
	}
	admit := func(roles ...string) error {
		var rules []string
		for _, role := range roles {
			rules = append(rules, fmt.Sprintf(`local %s "%s" peer map=pgha`, ownDatabase, role))
		}
		_, err := s.writeAccess(rules, roles...)
		s.Reload(postmaster)
		return err
	}
	defer func() { err = errors.Join(err, admit(agentRole)) }()
	if err := admit(superuser, agentRole); err != nil {
		return err
	}
	conn, err := s.awaitLogin(ctx, postmaster, superuser)
	if err != nil {
		return fmt.Errorf("cannot log in as %s on the Unix socket (%w): set postgres.superuser to a superuser's name", superuser, err)
	}
	defer closeSession(conn)
	_, err = conn.Exec(ctx, "set log_min_error_statement = panic;"+strings.Join(script, ";")).ReadAll()
	return err
}

// awaitLogin gives the postmaster time to act on a reload.
func (s *Server) awaitLogin(ctx context.Context, postmaster int, role string) (conn *pgconn.PgConn, err error) {
	for range 50 {
		if conn, err = s.connectAs(ctx, postmaster, role, ownDatabase); err == nil || ctx.Err() != nil {
			break
		}
		time.Sleep(100 * time.Millisecond)
	}
	return conn, err
}

// ReplayDelay reports whether the server's files set recovery_min_apply_delay.
func (s *Server) ReplayDelay(ctx context.Context) (bool, error) {
	delay, err := s.configured(ctx, "recovery_min_apply_delay")
	return err == nil && delay != "0", err
}

// patroniHeader is in the postgresql.conf that Patroni writes.
const patroniHeader = "overwritten by Patroni"

// withoutPatronis comments out what Patroni has left in postgresql.conf for this one
// host and moment. It would travel with a clone, or be back when pgha stops setting it.
func (s *Server) withoutPatronis(conf string, synchronous bool) string {
	if !strings.Contains(conf, patroniHeader) {
		return conf
	}
	return commentOut(conf, func(name string) bool {
		return synchronous && name == syncParameter || s.node.Postgres.ConfigDir == "" && (name == "hba_file" || name == "ident_file")
	})
}
