package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
)

const (
	slotDir   = "pg_replslot"
	slotNamed = " from pg_replication_slots where slot_name = $1"

	// holdPatience lets a probe see a client that has only just connected.
	holdPatience = 2 * time.Second
)

// ChangeSlots drops, then creates, then advances physical replication slots.
func (s *Server) ChangeSlots(ctx context.Context, postmaster int, drop, create []string, advance map[string]wal.LSN) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	var statements []statement
	for _, name := range drop {
		statements = append(statements,
			statement{"select pg_terminate_backend(active_pid, 1000)" + slotNamed, []string{name}},
			statement{"select pg_drop_replication_slot(slot_name)" + slotNamed, []string{name}})
	}
	for _, name := range create {
		statements = append(statements, s.createSlot(config.Slot{Name: name}))
	}
	for name, to := range advance {
		statements = append(statements, advanceSlot(name, to))
	}
	return s.execute(ctx, postmaster, statements...)
}

func (s *Server) createSlot(slot config.Slot) statement {
	const unlessThere = " where not exists (select" + slotNamed + ")"
	if slot.Logical() {
		held := ""
		if s.dataMajor() >= facts.HoldingMajor {
			held = ", failover => true"
		}
		return statement{"select pg_create_logical_replication_slot($1, $2" + held + ")" + unlessThere, []string{slot.Name, slot.Plugin}}
	}
	return statement{"select pg_create_physical_replication_slot($1, true)" + unlessThere, []string{slot.Name}}
}

func advanceSlot(name string, to wal.LSN) statement {
	return statement{
		"select pg_replication_slot_advance(slot_name, $2)" + slotNamed + " and not active and coalesce(confirmed_flush_lsn, restart_lsn) < $2",
		[]string{name, to.String()},
	}
}

// CreateSlot makes a slot of either kind. A logical one waits for the transactions that are open.
func (s *Server) CreateSlot(ctx context.Context, postmaster int, slot config.Slot) error {
	return s.executeIn(ctx, postmaster, cmp.Or(slot.Database, ownDatabase), s.createSlot(slot))
}

// AdvanceSlot moves a slot of either kind forward, unless it is in use.
func (s *Server) AdvanceSlot(ctx context.Context, postmaster int, slot config.Slot, to wal.LSN) error {
	return s.executeIn(ctx, postmaster, cmp.Or(slot.Database, ownDatabase), advanceSlot(slot.Name, to))
}

// HoldSlot has a logical slot's client wait for Config.Awaited. One that is connected has to connect again.
func (s *Server) HoldSlot(ctx context.Context, postmaster int, slot config.Slot) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	conn, err := s.connectAs(ctx, postmaster, agentRole, slot.Database, "replication", "database")
	if err != nil {
		return err
	}
	defer closeSession(conn)
	own := conn.PID()
	// The command waits for the slot, and so gets it before a client that comes straight back.
	defer time.AfterFunc(holdPatience, func() {
		_ = s.execute(ctx, postmaster, statement{
			"select pg_terminate_backend(active_pid)" + slotNamed + " and active_pid <> $2", []string{slot.Name, fmt.Sprint(own)},
		}) // or the command times out
	}).Stop()
	return conn.Exec(ctx, "ALTER_REPLICATION_SLOT "+quoteName(slot.Name)+" (FAILOVER true)").Close()
}

// DropIdleSlot fails on a slot that is in use.
func (s *Server) DropIdleSlot(ctx context.Context, postmaster int, name string) error {
	return s.execute(ctx, postmaster, statement{"select pg_drop_replication_slot(slot_name)" + slotNamed, []string{name}})
}

// CopySlot puts the source's file of a logical slot where this server reads it at
// its next start. No standby can make a slot at a given position in another way.
func (s *Server) CopySlot(ctx context.Context, source Source, name string) error {
	rows, err := s.askSource(ctx, source, "select pg_read_binary_file($1) where not pg_is_in_recovery()", slotDir+"/"+name+"/state")
	if err != nil {
		return err
	} else if len(rows) == 0 {
		return errors.New("its source is no longer the primary")
	}
	return s.placeSlot(name, rows[0][0])
}

// placeSlot refuses an answer that comes after a promotion: the slot is lost by then, and would come back at the next start.
func (s *Server) placeSlot(name string, state []byte) error {
	if !s.has(standbySignal) || s.has(promoteSignal) {
		return errors.New("this server is no longer a standby")
	}
	// PostgreSQL clears away a folder with this ending, should it start meanwhile.
	dir := s.path(filepath.Join(slotDir, name))
	if err := errors.Join(durable.Mkdir(dir+".tmp"), durable.WriteFile(dir+".tmp/state", state)); err != nil {
		return err
	}
	return durable.Rename(dir+".tmp", dir)
}

// DropLogicalSlots removes them from a stopped server that is to be rewound.
// The rewind would too, and from PostgreSQL 16 on they can stop the recovery before it.
func (s *Server) DropLogicalSlots(slots []config.Slot) (err error) {
	for _, slot := range slots {
		if dir := s.path(filepath.Join(slotDir, slot.Name)); slot.Logical() && exists(dir) {
			err = errors.Join(err, durable.Remove(dir+".tmp"), durable.Rename(dir, dir+".tmp"))
		}
	}
	return err
}

// askSource runs a query on another member, and returns its rows in binary.
func (s *Server) askSource(ctx context.Context, source Source, sql string, args ...string) ([][][]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	conn, err := pgconn.Connect(ctx, conninfo(
		"host", source.Host, "port", fmt.Sprint(source.Port), "user", rewindRole, "dbname", ownDatabase,
		"passfile", s.statePath(passwordFile), "application_name", "pgha", "search_path", "pg_catalog",
	))
	if err != nil {
		return nil, err
	}
	defer closeSession(conn)
	result := conn.ExecParams(ctx, sql, asBytes(args), nil, nil, []int16{1}).Read()
	return result.Rows, result.Err
}

func (s *Server) slotFiles() (names []string) {
	entries, _ := os.ReadDir(s.path(slotDir)) // a copy may lack the folder until its first start
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

// Evict ends every client's session.
func (s *Server) Evict(ctx context.Context, postmaster int) error {
	return s.execute(ctx, postmaster, statement{
		"select pg_terminate_backend(pid) from pg_stat_activity where backend_type = 'client backend' and usename not in ($1, $2)", []string{agentRole, rewindRole},
	})
}

// SkipWAL moves the primary's WAL beyond past, and then on by at least one segment. It returns where
// the writes of its timeline begin: at that end, unless a background worker has written meanwhile.
func (s *Server) SkipWAL(ctx context.Context, postmaster int, history wal.History, past wal.LSN) (wal.LSN, error) {
	c, err := s.readControl(ctx)
	if err != nil {
		return 0, err
	}
	conn, err := s.connect(ctx, postmaster)
	if err != nil {
		return 0, err
	}
	defer closeSession(conn)
	// A switch does nothing in a segment that is still empty.
	const skip = "select pg_logical_emit_message(false, 'pgha', ''), pg_switch_wal(), pg_current_wal_insert_lsn()"
	for beyond := 0; beyond < 2; {
		var end wal.LSN
		result := conn.ExecParams(ctx, skip, nil, nil, nil, nil).Read()
		if result.Err != nil {
			return 0, result.Err
		} else if err := end.UnmarshalText(result.Rows[0][2]); err != nil {
			return 0, err
		} else if end > past {
			beyond++
		}
	}
	return c.log.QuietUntil(history, history[len(history)-1].LSN)
}
