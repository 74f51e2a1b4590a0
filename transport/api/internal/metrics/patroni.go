package metrics

import (
	"fmt"
	"slices"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
)

// patroniFamilies have Patroni's names, types and labels, and like it give 0 for
// what is unknown. A witness has none: to Patroni's alerts it would be a server that is down.
func patroniFamilies() []family {
	all := []family{{
		name: "patroni_version", help: "The version of Patroni whose API pgha has, as two digits for each part.",
		value: func(*scrape) float64 { return versionNumber(ha.PatroniVersion) },
	}, {
		name: "patroni_primary", help: "1 if the server runs as a primary, or this member has the lease.",
		// A former primary that is stopped has the role until it is rewound, and is no second one.
		value: func(s *scrape) float64 { return flag(s.Self.Role == ha.RolePrimary && (s.running() || s.Self.Leader)) },
	}, {
		name: "patroni_replica", help: "1 if the server is a standby.",
		value: func(s *scrape) float64 { return flag(s.Self.Role == ha.RoleReplica) },
	}, {
		name: "patroni_standby_leader", help: "Always 0: pgha has no standby clusters.",
		value: func(*scrape) float64 { return 0 },
	}, {
		name: "patroni_sync_standby", help: "1 if the server is a synchronous standby.",
		value: func(s *scrape) float64 { return flag(s.Self.Sync) },
	}, {
		name: "patroni_quorum_standby", help: "1 if the server is a quorum standby.",
		value: func(s *scrape) float64 { return flag(s.Self.Quorum) },
	}, {
		name: "patroni_postgres_running", help: "1 if the server answers.",
		value: func(s *scrape) float64 { return flag(s.running()) },
	}, {
		name: "patroni_postgres_state", help: "The server's state: 4 cloning, 5 running, 6 starting, 11 stopping, 12 stopped, 14 crashed, -1 unknown.",
		value: func(s *scrape) float64 { return float64(s.Self.State.Number()) },
	}, {
		name: "patroni_postgres_streaming", help: "1 if the server streams from the primary.",
		when: (*scrape).running, value: func(s *scrape) float64 { return flag(s.Self.Replication == "streaming") },
	}, {
		name: "patroni_postgres_in_archive_recovery", help: "1 if the server is a standby that reads the archive, and does not stream.",
		when: (*scrape).running, value: func(s *scrape) float64 { return flag(s.Self.Replication == "in archive recovery") },
	}, {
		name: "patroni_postgres_server_version", help: "server_version_num.",
		value: func(s *scrape) float64 { return float64(s.server().Version) },
	}, {
		name: "patroni_postgres_timeline", help: "The running server's timeline.",
		value: func(s *scrape) float64 { return flag(s.answers()) * float64(s.Self.Position.Timeline) },
	}, {
		name: "patroni_postmaster_start_time", help: "When the server started, in seconds since 1970.",
		value: func(s *scrape) float64 { return seconds(s.server().Started) },
	}, {
		name: "patroni_xlog_location", help: "Where a primary's WAL ends.", counter: true,
		value: func(s *scrape) float64 { return flag(s.server().Primary) * float64(s.Self.Position.LSN) },
	}, {
		name: "patroni_xlog_received_location", help: "How far a standby has streamed.", counter: true,
		value: func(s *scrape) float64 { return s.onStandby(s.server().Received) },
	}, {
		name: "patroni_xlog_replayed_location", help: "How far a standby has replayed.", counter: true,
		value: func(s *scrape) float64 { return s.onStandby(s.server().Replayed) },
	}, {
		name: "patroni_xlog_replayed_timestamp", help: "When the last transaction that a standby replayed was committed, in seconds since 1970.",
		value: func(s *scrape) float64 { return flag(!s.server().Primary) * seconds(s.server().ReplayedAt) },
	}, {
		name: "patroni_xlog_paused", help: "1 if a standby's replay is paused.",
		value: func(s *scrape) float64 { return flag(s.server().ReplayPaused) },
	}, {
		name: "patroni_cluster_unlocked", help: "1 if this member hears no holder of the lease.",
		value: func(s *scrape) float64 { return flag(s.Self.Unlocked) },
	}, {
		name: "patroni_dcs_last_seen", help: "When this member last heard a majority of the voters, in seconds since 1970.",
		value: func(s *scrape) float64 { return seconds(s.Self.LastSeen.Truncate(time.Second)) },
	}, {
		name: "patroni_is_paused", help: "1 if the cluster is paused.",
		value: func(s *scrape) float64 { return flag(s.Self.Paused) },
	}, {
		name: "patroni_pending_restart", help: "1 if a parameter waits for a restart.",
		value: func(s *scrape) float64 { return flag(len(s.Self.Pending) > 0) },
	}, {
		name: "patroni_failsafe_mode_enabled", help: "1 if failsafe_mode is set.",
		value: func(s *scrape) float64 { return flag(s.failsafe()) },
	}, {
		name: "patroni_failsafe_mode_is_active", help: "1 if failsafe_mode is set, and this member has the lease without a quorum.",
		value: func(s *scrape) float64 { return flag(s.Self.FailsafeActive) },
	}, {
		name: "patroni_failsafe_member", help: "1 if failsafe_mode is set, and counts on this member.",
		value: func(s *scrape) float64 {
			return flag(s.failsafe() && slices.Contains(s.View.State.Lock.Electorate.Data, s.View.Self.ID))
		},
	}, {
		name: "patroni_failover_priority", help: "The tag failover_priority, or 0 with nofailover.",
		value: func(s *scrape) float64 { return flag(!s.Tags.NoFailover) * float64(max(s.Tags.FailoverPriority, 0)) },
	}}
	for i, f := range all {
		all[i].when = func(s *scrape) bool { return !s.Witness && (f.when == nil || f.when(s)) }
	}
	return all
}

func (s *scrape) running() bool { return s.Self.State == ha.PatroniRunning }

func (s *scrape) answers() bool { return s.Self.Server != nil }

// server is empty unless it answers.
func (s *scrape) server() *facts.Live {
	if !s.answers() {
		return &facts.Live{}
	}
	return s.Self.Server
}

// onStandby hides what a promoted server remembers of its recovery.
func (s *scrape) onStandby(lsn wal.LSN) float64 { return flag(!s.server().Primary) * float64(lsn) }

func (s *scrape) failsafe() bool { return s.inCluster() && s.View.State.Settings.FailsafeMode }

func seconds(t time.Time) float64 {
	if t.IsZero() {
		return 0
	}
	return float64(t.UnixMicro()) / 1e6
}

// versionNumber turns 4.1.2 into 40102.
func versionNumber(version string) float64 {
	var major, minor, patch int
	_, _ = fmt.Sscanf(version, "%d.%d.%d", &major, &minor, &patch) // what is missing is 0
	return float64(major*10000 + minor*100 + patch)
}
