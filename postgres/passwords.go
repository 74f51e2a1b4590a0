package postgres

import (
	"context"
	"fmt"
)

// SetPasswords gives pgha's roles these passwords, on a running primary.
func (s *Server) SetPasswords(ctx context.Context, postmaster int, passwords Passwords) error {
	statements := []statement{{sql: "set log_min_error_statement = panic"}}
	for _, role := range [][2]string{{replicationRole, passwords.Replication}, {rewindRole, passwords.Rewind}} {
		verifier, err := scramVerifier(role[1])
		if err != nil {
			return err
		}
		statements = append(statements, statement{sql: fmt.Sprintf("alter role %s password '%s'", role[0], verifier)})
	}
	return s.execute(ctx, postmaster, statements...)
}

// DisconnectMembers ends every session of the roles that members use on each
// other, and fails if one is left.
func (s *Server) DisconnectMembers(ctx context.Context, postmaster int) error {
	from := fmt.Sprintf(" from pg_stat_activity where usename in ('%s', '%s')", replicationRole, rewindRole)
	// Twice, as in Disconnect.
	return s.execute(ctx, postmaster,
		statement{sql: "select pg_terminate_backend(pid, 50)" + from},
		statement{sql: "select pg_terminate_backend(pid, 1000)" + from},
		statement{sql: "do $$ begin if exists (select" + from + ") then raise 'a former member is still connected'; end if; end $$"},
	)
}
