package agent

import (
	"context"
	"errors"
	"fmt"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/agent/internal/script"
	"github.com/pgha/pgha/postgres"
	"github.com/pgha/pgha/postgres/wal"
)

// copyData fills the empty data directory by the first of the operator's commands that works, or else from the source.
func (m *member) copyData(ctx context.Context, o ha.Observation, clone ha.Clone, progress func(string)) (how string, err error) {
	from := source(clone.Setup)
	failure := errors.New("there is no primary to clone from")
	for _, command := range m.Node.Clone {
		if !clone.Commands || from.Host == "" && command.NeedsSource() {
			continue
		}
		if err := m.server.ClaimPlaces(ctx, from); err != nil {
			return "", err
		}
		systemID, start, err := m.restore(ctx, m.server, command, from, progress)
		if err == nil {
			err = ha.CheckBackup(o.State, systemID, start)
		}
		if err == nil && o.State.Settings.Parameters["restore_command"] != "" {
			err = m.server.ResetAltered("restore_command")
		}
		if err == nil {
			return "restored a copy with " + command[0], m.server.MakeStandby()
		}
		failure = fmt.Errorf("%s %w", command[0], err)
		if err := errors.Join(ctx.Err(), m.server.Discard()); err != nil {
			return "", err
		}
		if from.Host != "" {
			m.note("clone", fmt.Sprintf("%s tries its next way to clone, as %s", o.Self.Name, failure))
		}
	}
	if from.Host == "" {
		return "", failure
	}
	if err := m.server.ClaimPlaces(ctx, from); err != nil {
		return "", err
	}
	return "cloned the data of " + clone.Upstream.Name, m.server.Clone(ctx, from, progress)
}

// restore runs an operator's command. Its errors continue the command's name.
func (a *agent) restore(ctx context.Context, server *postgres.Server, command config.Restore, from postgres.Source, progress func(string)) (systemID string, start wal.Position, err error) {
	if err := server.EmptyDataDir(); err != nil {
		return "", start, err
	}
	progress("running " + command[0])
	err = script.Script{
		Words: command.Words(server.DataDir(), server.SourceConninfo(from)),
		Env:   []string{"PGHA_NAME=" + a.Node.Name, "PGHA_CLUSTER=" + a.Node.Cluster, "PGHA_CONFIG=" + a.Node.Path},
		Line:  func(line string) { a.Log.Info("a restore says", "program", command[0], "output", line) },
	}.Run(ctx)
	if err != nil {
		return "", start, err
	}
	return server.Restored(ctx)
}

// restoreFounder fills the empty data directory with a stopped primary, from a backup.
func (a *agent) restoreFounder(server *postgres.Server, order Order, progress func(string)) error {
	if _, _, err := a.restore(a.ctx, server, order.Restore, postgres.Source{}, progress); err != nil {
		return fmt.Errorf("%s %w", order.Restore[0], err)
	}
	progress("replaying the archive")
	return server.RecoverBackup(a.ctx, a.Node.Bootstrap.Parameters, order.At, progress)
}
