package postgres

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/postgres/wal"
)

// EmptyDataDir makes the folder that a copy fills.
func (s *Server) EmptyDataDir() error {
	if err := durable.Mkdir(s.DataDir()); err != nil {
		return err
	}
	return os.Chmod(s.DataDir(), 0o700)
}

// SourceConninfo is how an operator's command reaches another member for a base backup.
func (s *Server) SourceConninfo(source Source) string {
	return s.conninfoFor(source, replicationRole, copyPatience, "application_name", "pgha clone")
}

// Restored takes up what an operator's command has put in the data directory.
// It returns the database's identifier, and where its recovery starts.
func (s *Server) Restored(ctx context.Context) (systemID string, start wal.Position, err error) {
	if !s.Whole() {
		return "", start, errors.New("left no database in the data directory")
	}
	if err := errors.Join(s.EmptyDataDir(), s.placeWAL(), durable.Remove(s.path(pidFile))); err != nil {
		return "", start, err
	}
	c, err := s.readControl(ctx)
	if err != nil {
		return "", start, err
	}
	if start, _, err = s.readLabel(); !start.Known() {
		start = c.checkpoint
	}
	return c.systemID, start, err
}

// RecoverBackup replays the archive onto a restored backup, up to until if that
// is set, or else to the backup tool's own target or the end. It leaves a stopped
// primary on a new timeline. Nothing connects or is archived meanwhile.
func (s *Server) RecoverBackup(ctx context.Context, parameters map[string]string, until time.Time, progress func(string)) error {
	if err := errors.Join(s.seedConfig(), durable.Remove(s.path(standbySignal)), durable.WriteFile(s.path(recoverySignal), nil)); err != nil {
		return err
	}
	settings := []string{
		"listen_addresses=", "unix_socket_directories=" + quoteList(s.node.Postgres.SocketDir), fmt.Sprint("port=", s.node.Postgres.Port),
		"hot_standby=off", "ssl=off", "lc_messages=C", "log_min_messages=warning", "recovery_min_apply_delay=0", "recovery_target_action=promote", "archive_command=",
	}
	if s.dataMajor() >= 15 {
		settings = append(settings, "archive_library=")
	}
	// With archive_mode on, the new timeline's first files wait in the queue.
	for _, name := range []string{"restore_command", "archive_mode"} {
		if value, set := parameters[name]; set {
			settings = append(settings, name+"="+value)
		}
	}
	if !until.IsZero() {
		for _, name := range recoveryTargets {
			settings = append(settings, name+"=")
		}
		settings = append(settings, "recovery_target_time="+until.UTC().Format("2006-01-02 15:04:05.999999+00"))
	}
	promoted := false
	_, err := s.run(ctx, tool{name: "postgres", args: s.overrides(settings...), line: func(line string) {
		if _, file, restored := strings.Cut(line, "restored log file "); restored {
			progress("replaying " + strings.Trim(strings.Fields(file)[0], `"`))
		} else if pid := s.notedPID(); strings.Contains(line, "database system is ready to accept connections") && pid > 0 {
			promoted = syscall.Kill(pid, syscall.SIGINT) == nil
		}
	}})
	if err != nil {
		return err
	} else if !promoted {
		return errors.New("PostgreSQL stopped before its recovery was complete")
	}
	return s.leaveArchive(parameters)
}

// leaveArchive undoes what a backup's files say about the archive, so that only
// the cluster settings count. The original may still be using it.
func (s *Server) leaveArchive(parameters map[string]string) error {
	unset := map[string]string{"archive_command": "", "restore_command": ""}
	if parameters["archive_command"]+parameters["archive_library"] == "" {
		unset["archive_mode"] = "off" // with no command, the WAL would pile up
	}
	if s.dataMajor() >= 15 {
		unset["archive_library"] = ""
	}
	restored, _ := os.ReadFile(s.path(mainFile))
	_, err := rewrite(s.confPath(mainFile), func(conf string) string {
		if conf != string(restored) {
			return conf // the operator's own, in postgres.config_dir
		}
		return conf + "\n# By `pgha init --restore`. The cluster settings overrule these.\n" + strings.TrimPrefix(render(unset), generated)
	})
	return errors.Join(err, s.ResetAltered(slices.Collect(maps.Keys(unset))...))
}

// ResetAltered takes parameters out of postgresql.auto.conf, where backup tools put them above the cluster settings.
func (s *Server) ResetAltered(names ...string) error {
	_, err := rewrite(s.path(autoFile), func(conf string) string {
		return commentOut(conf, func(name string) bool { return slices.Contains(names, name) })
	})
	return err
}
