package postgres

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
)

const (
	// queryTimeout is long, because a slow server is not a dead one.
	queryTimeout = 10 * time.Second
	// deepInterval paces the checks that cost a process or a disk read.
	deepInterval = 2 * time.Second

	sqlstateCannotConnectNow = "57P03"

	// startPattern has no backslash, which standard_conforming_strings could take another way.
	startPattern = `(?i)^ *START_REPLICATION +SLOT +[^ ]+ +LOGICAL +([0-9A-F]{1,8}/[0-9A-F]{1,8})`
)

const probeQuery = `
select json_build_object(
  'primary', not r.recovering,
  'flushed', case when not r.recovering then pg_current_wal_flush_lsn() end,
  'segment', case when not r.recovering then pg_walfile_name(pg_current_wal_flush_lsn()) end,
  'replayed', pg_last_wal_replay_lsn(),
  'received', pg_last_wal_receive_lsn(),
  'replayed_at', (extract(epoch from pg_last_xact_replay_timestamp()) * 1e6)::bigint,
  'replay_paused', case when r.recovering then pg_is_wal_replay_paused() end,
  'restores', current_setting('restore_command') <> '',
  'started', (extract(epoch from pg_postmaster_start_time()) * 1e6)::bigint,
  'version', current_setting('server_version_num')::int,
  'upstream', (select json_build_object('host', sender_host, 'port', sender_port, 'offered', latest_end_lsn)
               from pg_stat_wal_receiver where status = 'streaming'),
  'senders', (select json_agg(json_build_object('usename', usename, 'application_name', application_name, 'client_addr', client_addr,
                                                'state', state, 'sync_state', sync_state, 'sync_priority', sync_priority, 'flushed', flush_lsn))
              from pg_stat_replication),
  'slots', (select json_agg(json_build_object('name', slot_name, 'active', active, 'restart', restart_lsn,
                                              'lost', wal_status = 'lost' or plugin is not null and to_jsonb(s) ->> 'conflicting' = 'true',
                                              'holds_rows', xmin is not null or catalog_xmin is not null,
                                              'database', database, 'plugin', plugin, 'confirmed', confirmed_flush_lsn,
                                              'unheld', plugin is not null and to_jsonb(s) ->> 'failover' = 'false',
                                              'asked', case when plugin is not null and active then
                                                (select substring(query from '` + startPattern + `')::pg_lsn from pg_stat_get_activity(active_pid)) end))
            from pg_replication_slots s where not temporary and (plugin is null or confirmed_flush_lsn is not null)),
  'archives', current_setting('archive_mode') = 'on',
  'archive_fails', case when not r.recovering and current_setting('archive_mode') <> 'off' then
                     (select last_failed_wal from pg_stat_archiver where last_failed_time > coalesce(last_archived_time, '-infinity')) end,
  'logical', current_setting('wal_level') = 'logical',
  'max_slots', current_setting('max_replication_slots')::int,
  'delayed', current_setting('recovery_min_apply_delay') <> '0',
  'no_rewind', current_setting('wal_log_hints') = 'off' and current_setting('data_checksums') = 'off',
  'receiving', current_setting('primary_conninfo') <> '' or exists (select from pg_stat_wal_receiver),
  'sync_names', current_setting('synchronous_standby_names'),
  'loaded', pg_conf_load_time(),
  'slot_cap', pg_size_bytes(current_setting('max_slot_wal_keep_size')))
from (select pg_is_in_recovery() as recovering offset 0) r`

// configQuery reads every setting and file, so it runs only after a reload.
const configQuery = `
select json_build_object(
  'settings', nullif(current_setting('` + versionParameter + `', true), '')::bigint,
  'pending', (select json_agg(json_build_object('name', name, 'from', current_setting(name), 'to', coalesce(
                (select f.setting from pg_file_settings f where lower(f.name) = lower(s.name) order by seqno desc limit 1),
                boot_val || coalesce(' (' || unit || ')', ''), '')) order by name)
              from pg_settings s where pending_restart),
  'limits', (select json_object_agg(name, setting::int) from pg_settings where name = any(string_to_array($1, ' '))),
  'errors', array(select 'pg_hba.conf, line ' || line_number || ': ' || error from pg_hba_file_rules where error is not null limit 1)
         || array(select concat(sourcefile, ', line ', sourceline, ': ', name, ': ', error) from pg_file_settings
                  where error is not null and not exists (select from pg_settings s where pending_restart and lower(s.name) = lower(pg_file_settings.name))
                  limit 1))`

// Probe is one look at the server.
type Probe struct {
	Data facts.Data
	// Live is nil if the server does not answer: it is down, starting or stuck.
	Live *facts.Live
	// Problem says what failed. Well is true if that is not the server's or the
	// disk's fault, as when every connection slot is taken.
	Problem error
	Well    bool
}

// Prober probes a server over one lasting session. It is for one goroutine.
type Prober struct {
	inspector
	conn       *pgconn.PgConn
	postmaster int
	deepAt     time.Time
	deepErr    error
	last       facts.Data
	standbys   []facts.Standby
	// config is as of the reload at loaded.
	config facts.Config
	loaded string
}

// NewProber returns a prober for s.
func (s *Server) NewProber() *Prober { return &Prober{inspector: inspector{Server: s}} }

// Probe looks at the server, whose postmaster is the given process, or 0.
func (p *Prober) Probe(ctx context.Context, postmaster int) Probe {
	if postmaster != p.postmaster {
		p.Close()
		p.postmaster, p.deepErr, p.last, p.config, p.loaded = postmaster, nil, facts.Data{}, facts.Config{}, ""
	}
	var result Probe
	var position wal.Position
	var queryErr error
	if postmaster != 0 {
		result.Live, position, queryErr = p.query(ctx)
	}
	result.Data, result.Problem = p.inspect(ctx, postmaster != 0, position)
	if result.Problem != nil && postmaster != 0 && p.last.SystemID != "" {
		// A read error means unknown, not changed.
		p.last.Standby = result.Data.Standby
		result.Data = p.last
	}
	if result.Problem == nil && position.Known() && result.Live.Archives {
		result.Data.Unarchived, result.Problem = p.unarchived(p.control.log, position.LSN)
	}
	p.last = result.Data
	if result.Live != nil {
		if faltering(p.standbys, result.Live.Standbys, position.LSN) && time.Since(p.deepAt) > deepInterval/20 {
			p.deepAt = time.Time{} // the fault may be here, and that must show before a standby is blamed
		}
		p.standbys = result.Live.Standbys
	}
	if result.Problem == nil && !result.Data.Empty {
		result.Problem = p.checkDeep(ctx, result.Live != nil)
	}
	result.Data.Consistent = result.Data.Consistent || result.Live != nil
	result.Well = result.Problem == nil
	if queryErr == nil || result.Problem != nil {
		return result
	}
	result.Problem = queryErr
	if refusal, ok := errors.AsType[*pgconn.PgError](queryErr); ok {
		result.Live = &facts.Live{Primary: !p.has(standbySignal)}
		result.Problem = fmt.Errorf("PostgreSQL turns pgha away: %s", refusal.Message)
	} else {
		result.Well = false
	}
	return result
}

// faltering is true if a standby has gone between two probes, or has got no
// nearer to flushed.
func faltering(before, after []facts.Standby, flushed wal.LSN) bool {
	return len(after) < len(before) || slices.ContainsFunc(after, func(row facts.Standby) bool {
		return row.Streaming && row.Flushed < flushed && slices.Contains(before, row)
	})
}

// checkDeep also makes a new connection: the lasting session outlives a
// postmaster that is stuck.
func (p *Prober) checkDeep(ctx context.Context, answers bool) error {
	if time.Since(p.deepAt) < deepInterval {
		return p.deepErr
	}
	if p.deepErr = p.touchStorage(); p.deepErr == nil && answers {
		if err := p.knock(ctx, p.postmaster); err != nil {
			p.deepErr = fmt.Errorf("PostgreSQL takes no new connection: %w", err)
		}
	}
	p.deepAt = time.Now()
	return p.deepErr
}

// query returns nothing, and no error, for a server that is starting or stopping.
func (p *Prober) query(ctx context.Context) (*facts.Live, wal.Position, error) {
	if !p.readPIDFile(p.postmaster).ready {
		p.Close() // a smart shutdown waits for every session
		return nil, wal.Position{}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	row, err := p.fetch(ctx)
	if err != nil && ctx.Err() == nil {
		row, err = p.fetch(ctx) // the session may have been ended from outside
	}
	refusal, refused := errors.AsType[*pgconn.PgError](err)
	if err != nil && (refused && refusal.Code == sqlstateCannotConnectNow || !p.readPIDFile(p.postmaster).ready) {
		return nil, wal.Position{}, nil
	} else if err != nil {
		return nil, wal.Position{}, fmt.Errorf("PostgreSQL does not answer: %w", err)
	}
	live, position, loaded, err := parseProbe(row)
	if err != nil {
		return nil, position, err
	}
	if loaded != p.loaded {
		names := strings.Join(slices.Collect(maps.Keys(limitFields)), " ")
		result := p.conn.ExecParams(ctx, configQuery, [][]byte{[]byte(names)}, nil, nil, nil).Read()
		var config facts.Config
		// On a failure the last answer stands, and the next probe asks again.
		if result.Err == nil && json.Unmarshal(result.Rows[0][0], &config) == nil {
			p.config, p.loaded = config, loaded
		}
	}
	live.Config = p.config
	return live, position, nil
}

func (p *Prober) fetch(ctx context.Context) (row []byte, err error) {
	if p.conn == nil {
		if p.conn, err = p.connect(ctx, p.postmaster); err == nil {
			_, err = p.conn.Prepare(ctx, "probe", probeQuery, nil)
		}
	}
	if err == nil {
		result := p.conn.ExecPrepared(ctx, "probe", nil, nil, nil).Read()
		if err = result.Err; err == nil {
			return result.Rows[0][0], nil
		}
	}
	p.Close()
	return nil, err
}

func parseProbe(row []byte) (live *facts.Live, position wal.Position, loaded string, err error) {
	var r struct {
		Primary, Receiving, Restores, Archives, Delayed bool
		NoRewind                                        bool   `json:"no_rewind"`
		ArchiveFails                                    string `json:"archive_fails"`
		ReplayPaused                                    bool   `json:"replay_paused"`
		SyncNames                                       string `json:"sync_names"`
		Loaded, Segment                                 string
		Flushed, Received, Replayed                     wal.LSN
		Started                                         *int64
		ReplayedAt                                      *int64 `json:"replayed_at"`
		Version                                         int
		Upstream                                        struct {
			facts.Address
			Offered wal.LSN
		}
		Senders []struct {
			facts.Sender
			Flushed wal.LSN
		}
		Logical  bool
		MaxSlots int `json:"max_slots"`
		Slots    []facts.Slot
		SlotCap  int64 `json:"slot_cap"`
	}
	err = json.Unmarshal(row, &r)
	if err == nil && r.Primary {
		position.LSN = r.Flushed
		_, err = fmt.Sscanf(r.Segment, "%08X", &position.Timeline)
	}
	if err != nil {
		return nil, wal.Position{}, "", fmt.Errorf("cannot make sense of PostgreSQL's answer: %w", err)
	}
	live = &facts.Live{
		Primary: r.Primary, Replayed: r.Replayed, Upstream: r.Upstream.Address, Slots: r.Slots, SlotCap: r.SlotCap,
		Receiving: r.Receiving, SyncNames: r.SyncNames, Logical: r.Logical, MaxSlots: r.MaxSlots,
		Archives: r.Archives, ArchiveFails: r.ArchiveFails, Restores: r.Restores, Delayed: r.Delayed, NoRewind: r.NoRewind,
		Details: facts.Details{
			Started: fromMicroseconds(r.Started), Version: r.Version, Received: r.Received, Offered: r.Upstream.Offered,
			ReplayedAt: fromMicroseconds(r.ReplayedAt), ReplayPaused: r.ReplayPaused,
		},
	}
	for _, row := range r.Senders {
		live.Senders = append(live.Senders, row.Sender)
		if row.User == replicationRole {
			live.Standbys = append(live.Standbys, facts.Standby{Name: row.Name, Streaming: row.State == "streaming", Flushed: row.Flushed})
		} else {
			live.Strangers = append(live.Strangers, row.Name)
		}
	}
	return live, position, r.Loaded, nil
}

func fromMicroseconds(n *int64) time.Time {
	if n == nil {
		return time.Time{}
	}
	return time.UnixMicro(*n)
}

// Close ends the session.
func (p *Prober) Close() {
	if p.conn != nil {
		closeSession(p.conn)
		p.conn = nil
	}
}
