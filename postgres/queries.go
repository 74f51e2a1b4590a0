package postgres

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
)

// What a probe asks the server, and what it makes of the answer.

// startPattern has no backslash, which standard_conforming_strings could take another way.
const startPattern = `(?i)^ *START_REPLICATION +SLOT +[^ ]+ +LOGICAL +([0-9A-F]{1,8}/[0-9A-F]{1,8})`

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
  'senders', (select json_agg(json_build_object('pid', pid, 'usename', usename, 'application_name', application_name, 'client_addr', client_addr,
                                                'state', state, 'sync_state', sync_state, 'sync_priority', sync_priority, 'flushed', flush_lsn))
              from pg_stat_replication),
  'slots', (select json_agg(json_build_object('name', slot_name, 'active', active, 'pid', active_pid, 'restart', restart_lsn,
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
  'collects', current_setting('logging_collector') = 'on',
  'logs_commands', current_setting('log_destination') ~* 'stderr|csvlog|jsonlog' and current_setting('log_min_messages') not in ('fatal', 'panic')
                   and (current_setting('log_replication_commands') = 'on'
                        or current_setting('log_min_messages') <> 'log' and current_setting('log_min_error_statement') not in ('log', 'fatal', 'panic')),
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

// probeRow is the answer to probeQuery.
type probeRow struct {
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
		PID     int
	}
	Logical, Collects bool
	LogsCommands      bool `json:"logs_commands"`
	MaxSlots          int  `json:"max_slots"`
	Slots             []struct {
		facts.Slot
		PID int
	}
	SlotCap int64 `json:"slot_cap"`
}

func (r *probeRow) parse(row []byte) (live *facts.Live, position wal.Position, err error) {
	err = json.Unmarshal(row, r)
	if err == nil && r.Primary {
		position.LSN = r.Flushed
		_, err = fmt.Sscanf(r.Segment, "%08X", &position.Timeline)
	}
	if err != nil {
		return nil, wal.Position{}, fmt.Errorf("cannot make sense of PostgreSQL's answer: %w", err)
	}
	live = &facts.Live{
		Primary: r.Primary, Replayed: r.Replayed, Upstream: r.Upstream.Address, SlotCap: r.SlotCap,
		Receiving: r.Receiving, SyncNames: r.SyncNames, Logical: r.Logical, MaxSlots: r.MaxSlots,
		Archives: r.Archives, ArchiveFails: r.ArchiveFails, Restores: r.Restores, Delayed: r.Delayed, NoRewind: r.NoRewind,
		Details: facts.Details{
			Started: fromMicroseconds(r.Started), Version: r.Version, Received: r.Received, Offered: r.Upstream.Offered,
			ReplayedAt: fromMicroseconds(r.ReplayedAt), ReplayPaused: r.ReplayPaused,
		},
	}
	streams, occupies := map[int]bool{}, map[int]bool{}
	for _, row := range r.Senders {
		if occupies[row.PID] = row.User == agentRole && row.Name == occupantName; row.User == agentRole {
			continue
		}
		streams[row.PID] = true
		live.Senders = append(live.Senders, row.Sender)
		if row.User == replicationRole {
			live.Standbys = append(live.Standbys, facts.Standby{Name: row.Name, Streaming: row.State == "streaming", Flushed: row.Flushed})
		} else {
			live.Strangers = append(live.Strangers, row.Name)
		}
	}
	for _, row := range r.Slots {
		if row.Streaming, row.Occupied = streams[row.PID], occupies[row.PID]; !row.Streaming {
			row.Asked = nil
		}
		live.Slots = append(live.Slots, row.Slot)
	}
	return live, position, nil
}

func fromMicroseconds(n *int64) time.Time {
	if n == nil {
		return time.Time{}
	}
	return time.UnixMicro(*n)
}
