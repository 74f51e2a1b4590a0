package postgres

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/spawn"
)

// A slot serves one client at a time, so an occupant keeps the real one out. It asks
// for changes that will never come, and confirms nothing: the slot stays as it is.
// It is a process of its own, because it must outlast a restart of the agent.

const (
	occupantName = "pgha occupies a slot"
	// isOccupied is a condition on a row of pg_replication_slots.
	isOccupied = "active_pid in (select pid from pg_stat_replication where usename = '" + agentRole + "' and application_name = '" + occupantName + "')"
	never      = "FFFFFFFF/0"
	// occupied is the line with which an occupant tells that it has the slot.
	occupied = "occupied\n"

	sqlstateInUse = "55006"
)

// Occupy starts an occupant through argv, and returns once that has the slot.
func (s *Server) Occupy(ctx context.Context, postmaster int, argv []string, slot config.Slot) error {
	local, err := s.localConninfo(postmaster, agentRole, slot.Database, "replication", "database", "application_name", occupantName, "wal_sender_timeout", "0")
	if err != nil {
		return err
	}
	// A standby's last move of its copy may still be decoding, for long.
	if err := s.endHolder(ctx, postmaster, slot.Name, "active_pid not in (select pid from pg_stat_replication)"); err != nil {
		return err
	}
	start := "START_REPLICATION SLOT " + quoteName(slot.Name) + " LOGICAL " + never
	if slot.Plugin == "pgoutput" {
		start += " (proto_version '1', publication_names 'none')"
	}
	cmd := exec.Command(argv[0], slices.Concat(argv[1:], []string{s.path(pidFile), local, start})...)
	cmd.Dir, cmd.Env, cmd.SysProcAttr = "/", spawn.Environment(), &syscall.SysProcAttr{Setsid: true}
	output, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = output.Close() })()
	line, _ := bufio.NewReader(output).ReadString('\n')
	go func() { _ = cmd.Wait() }()
	if line != occupied {
		return fmt.Errorf("%s: the slot's occupant did not start: %q", slot.Name, strings.TrimSpace(line))
	}
	return nil
}

// Vacate ends a slot's occupant.
func (s *Server) Vacate(ctx context.Context, postmaster int, name string) error {
	return s.endHolder(ctx, postmaster, name, isOccupied)
}

// endHolder ends the process that has a slot, if a condition holds.
func (s *Server) endHolder(ctx context.Context, postmaster int, name, condition string) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	return s.execute(ctx, postmaster, statement{"select pg_terminate_backend(active_pid, 1000)" + slotNamed + " and " + condition, []string{name}})
}

// RunOccupant runs the command start, and keeps its slot until the server ends the connection or shuts down.
func RunOccupant(ctx context.Context, output io.Writer, pidPath, conninfo, start string) error {
	conn, err := takeSlot(ctx, conninfo, start)
	if err != nil {
		return err
	}
	defer closeSession(conn)
	_, _ = io.WriteString(output, occupied)

	// A shutdown waits for a sender until that has caught up, which can take long.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		for stopping := false; !stopping; time.Sleep(500 * time.Millisecond) {
			content, _ := os.ReadFile(pidPath)
			stopping = strings.Contains(string(content), "\nstopping")
		}
		cancel()
	}()
	for {
		message, _ := conn.ReceiveMessage(ctx)
		data, ok := message.(*pgproto3.CopyData)
		_, notice := message.(*pgproto3.NoticeResponse)
		_, reload := message.(*pgproto3.ParameterStatus)
		// With no timeout, only a shutdown makes a keepalive ask for a reply.
		if ok && len(data.Data) == 18 && data.Data[0] == 'k' && data.Data[17] != 0 || !ok && !notice && !reload {
			return nil
		}
	}
}

// takeSlot waits for a slot that is in use for a moment.
func takeSlot(ctx context.Context, conninfo, start string) (*pgconn.PgConn, error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout/2)
	defer cancel()
	for ; ; time.Sleep(50 * time.Millisecond) {
		conn, err := pgconn.Connect(ctx, conninfo)
		if err != nil {
			return nil, err
		}
		if err = beginStream(ctx, conn, start); err == nil {
			return conn, nil
		}
		closeSession(conn)
		if refusal, ok := errors.AsType[*pgconn.PgError](err); !ok || refusal.Code != sqlstateInUse {
			return nil, err
		}
	}
}

func beginStream(ctx context.Context, conn *pgconn.PgConn, start string) error {
	conn.Frontend().Send(&pgproto3.Query{String: start})
	err := conn.Frontend().Flush()
	for err == nil {
		var message pgproto3.BackendMessage
		message, err = conn.ReceiveMessage(ctx)
		switch message := message.(type) {
		case *pgproto3.CopyBothResponse:
			return nil
		case *pgproto3.ErrorResponse:
			return pgconn.ErrorResponseToPgError(message)
		}
	}
	return err
}
