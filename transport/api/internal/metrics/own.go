package metrics

import (
	"math"
	"runtime"
	"strconv"
)

func ownFamilies() []family {
	return []family{{
		name: "pgha_build_info", help: "Always 1. The labels give the version, and whether the node is a witness.",
		labels: []string{"version", "goversion", "witness"},
		each: func(s *scrape, put func(float64, ...string)) {
			put(1, s.Version, runtime.Version(), strconv.FormatBool(s.Witness))
		},
	}, {
		name: "pgha_in_cluster", help: "1 if the node is a member of a cluster.",
		value: func(s *scrape) float64 { return flag(s.inCluster()) },
	}, {
		name: "pgha_cluster_healthy", help: "1 if `pgha status --check` would pass on this member.",
		when: (*scrape).inCluster, value: func(s *scrape) float64 { return flag(s.status.Healthy) },
	}, {
		name: "pgha_cluster_has_primary", help: "1 if this member knows of a server that takes writes under a lease.",
		when: (*scrape).inCluster, value: func(s *scrape) float64 { return flag(s.status.Primary != nil) },
	}, {
		name: "pgha_cluster_warnings", help: "How many warnings `pgha status` shows on this member.",
		when: (*scrape).inCluster, value: func(s *scrape) float64 { return float64(len(s.status.Warnings)) },
	}, {
		name: "pgha_failover_ready", help: "1 if a standby would take over if the primary died now.",
		when: (*scrape).inCluster, value: func(s *scrape) float64 { return flag(s.status.Failover.Ready) },
	}, {
		name: "pgha_failover_at_risk_bytes", help: "The WAL that such a failover would lose.",
		when:  func(s *scrape) bool { return s.status.Failover.Ready },
		value: func(s *scrape) float64 { return float64(s.status.Failover.BytesAtRisk) },
	}, {
		name: "pgha_failovers_total", help: "Failovers in the cluster's life. Every member gives the same count.", counter: true,
		when: (*scrape).inCluster, value: func(s *scrape) float64 { return float64(s.View.State.Takeovers.Failovers.Count) },
	}, {
		name: "pgha_switchovers_total", help: "Switchovers in the cluster's life. Every member gives the same count.", counter: true,
		when: (*scrape).inCluster, value: func(s *scrape) float64 { return float64(s.View.State.Takeovers.Switchovers.Count) },
	}, {
		name: "pgha_last_failover_duration_seconds", help: "How long no server took writes in the last failover.",
		when:  func(s *scrape) bool { return s.inCluster() && s.View.State.Takeovers.Failovers.Outage > 0 },
		value: func(s *scrape) float64 { return s.View.State.Takeovers.Failovers.Outage.Seconds() },
	}, {
		name: "pgha_last_switchover_duration_seconds", help: "How long no server took writes in the last switchover.",
		when:  func(s *scrape) bool { return s.inCluster() && s.View.State.Takeovers.Switchovers.Outage > 0 },
		value: func(s *scrape) float64 { return s.View.State.Takeovers.Switchovers.Outage.Seconds() },
	}, {
		name: "pgha_lease_remaining_seconds", help: "The time until the guard would fence this member. 0 without a lease, and +Inf on the holder in pause.",
		when: (*scrape).inCluster, value: (*scrape).leaseRemaining,
	}, {
		name: "pgha_lease_ttl_seconds", help: "The setting ttl.",
		when: (*scrape).inCluster, value: func(s *scrape) float64 { return s.View.State.Settings.TTL.Seconds() },
	}, {
		name: "pgha_replication_lag_bytes", help: "The primary's WAL that this standby has not received.",
		when:  func(s *scrape) bool { return s.Self.ReceiveLag != nil },
		value: func(s *scrape) float64 { return float64(*s.Self.ReceiveLag) },
	}, {
		name: "pgha_replay_lag_bytes", help: "The primary's WAL that this standby has not applied.",
		when:  func(s *scrape) bool { return s.Self.ReplayLag != nil },
		value: func(s *scrape) float64 { return float64(*s.Self.ReplayLag) },
	}, {
		name: "pgha_slot_retained_bytes", help: "The WAL that a replication slot keeps on this member.", labels: []string{"slot"},
		each: func(s *scrape, put func(float64, ...string)) {
			for _, slot := range s.server().Slots {
				var retained int64
				if slot.Restart != 0 && !slot.Lost {
					retained = slot.Restart.Behind(s.Self.Position.LSN)
				}
				put(float64(retained), slot.Name)
			}
		},
	}, {
		name: "pgha_slot_lost", help: "1 if WAL that a physical replication slot needed has been removed.", labels: []string{"slot"},
		each: func(s *scrape, put func(float64, ...string)) {
			for _, slot := range s.server().Slots {
				put(flag(slot.Lost), slot.Name)
			}
		},
	}, {
		name: "pgha_slot_limit_bytes", help: "max_slot_wal_keep_size, if there is a limit.",
		when:  func(s *scrape) bool { return s.server().SlotCap > 0 },
		value: func(s *scrape) float64 { return float64(s.server().SlotCap) },
	}, {
		name: "pgha_raft_has_leader", help: "1 if this member knows a Raft leader, which takes a quorum.",
		when: (*scrape).inCluster, value: func(s *scrape) float64 { return flag(s.status.Quorum) },
	}, {
		name: "pgha_raft_voters", help: "How many members vote.",
		when: (*scrape).inCluster, value: func(s *scrape) float64 { return float64(len(s.View.State.Lock.Electorate.Voters)) },
	}, {
		name: "pgha_raft_voters_reachable", help: "How many of them this member hears from, itself included.",
		when: (*scrape).inCluster, value: (*scrape).votersReachable,
	}, {
		name: "pgha_raft_storage_failing", help: "1 if this member cannot write or read its Raft state.",
		when: (*scrape).inCluster, value: func(s *scrape) float64 { return flag(s.View.Raft.Problem != "") },
	}}
}

func (s *scrape) inCluster() bool { return s.View != nil }

func (s *scrape) leaseRemaining() float64 {
	switch lease := s.View.Lease; {
	case lease.Tenure.Epoch == 0:
		return 0
	case lease.Tenure.Unfenced:
		return math.Inf(1)
	default:
		return max(lease.Until.Sub(s.View.Now), 0).Seconds()
	}
}

func (s *scrape) votersReachable() (count float64) {
	for _, id := range s.View.State.Lock.Electorate.Voters {
		_, reachable := s.View.ReportOf(id, s.Report)
		count += flag(reachable)
	}
	return count
}
