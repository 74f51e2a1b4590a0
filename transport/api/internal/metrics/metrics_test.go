package metrics

import (
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/transport/proxy"
)

const now = lease.Instant(time.Hour)

// standby is n2, which has received all but 100 bytes of n1's WAL. n3 is a witness.
func standby() (*ha.Observation, ha.Report) {
	ids, tip := []string{"n1", "n2", "n3"}, wal.Position{Timeline: 2, LSN: 5000}
	state := &raftfsm.State{
		Settings: config.DefaultSettings(),
		Lock:     raftfsm.Lock{Holder: "n1", Epoch: 2, Served: true, Electorate: lease.Electorate{Voters: ids, Data: ids[:2]}},
		Primary:  raftfsm.Primary{ID: "n1", History: wal.History{{Timeline: 1}, {Timeline: 2, LSN: 10}}, Position: tip},
		Sync:     raftfsm.Sync{Confirmed: true},
		Takeovers: raftfsm.Takeovers{
			Failovers: raftfsm.Tally{Count: 2, Outage: 3100 * time.Millisecond}, Switchovers: raftfsm.Tally{Count: 5, Outage: time.Second / 4},
		},
	}
	state.Settings.FailsafeMode = false
	for _, id := range ids {
		node := raftfsm.Node{ID: id, Name: id, Witness: id == "n3", Tags: config.Tags{FailoverPriority: 7}}
		state.Members = append(state.Members, raftfsm.Member{Node: node, Voter: true})
	}
	own := ha.Report{Epoch: 2, Hears: true, State: ha.StateStreaming, Position: wal.Position{Timeline: 2, LSN: 4900}, Lag: 100, Unapplied: 400}
	return &ha.Observation{
		Now: now, Wall: time.Unix(2000, 0), Self: state.Members[1].Node, State: state, Raft: ha.Raft{Leader: "n3"},
		Heard: ha.Heard{Epoch: 2, Until: now.Add(time.Second)}, Work: ha.Work{Stage: ha.StageWhole},
		Peers: map[string]ha.Peer{
			"n1": {At: now, Report: ha.Report{Epoch: 2, Serving: true, State: ha.StateRunning, Position: tip, Followers: []string{"n2"}}},
			"n2": {At: now, Report: own},
			"n3": {At: now, Report: ha.Report{Epoch: 2, State: ha.StateRunning}},
		},
		VIP:  ha.VIP{Address: "192.0.2.10/24"},
		Data: facts.Data{SystemID: "42", Standby: true, Position: own.Position},
		Server: ha.Server{Up: true, Seen: true, Answers: true, Well: now, Live: facts.Live{
			Replayed: 4500, SlotCap: 1 << 30,
			Slots:   []facts.Slot{{Name: "kept", Restart: 900}, {Name: "lost", Lost: true}, {Name: "unused"}},
			Details: facts.Details{Version: 150004, Started: time.Unix(1000, 5e8), Received: 4900, ReplayedAt: time.Unix(1999, 0)},
		}},
	}, own
}

func asPrimary(o *ha.Observation, own *ha.Report) {
	o.Self, *own = o.State.Members[0].Node, o.Peers["n1"].Report
	own.Hears, o.Server.Primary, o.Data.Standby = true, true, false
	o.VIP.Held = true
	o.Lease = ha.Lease{Tenure: ha.Tenure{Terms: lease.Terms{Epoch: 2}}, Until: now.Add(2500 * time.Millisecond)}
}

func stopServer(o *ha.Observation, own *ha.Report) {
	o.Server, own.State, own.Serving = ha.Server{Seen: true}, ha.StateStopped, false
}

func nodeOf(o *ha.Observation, own ha.Report) Node {
	return Node{
		Version: "1.2.3", Cluster: "main", Name: o.Self.Name, Witness: o.Self.Witness, Tags: o.Self.Tags,
		Self: ha.Portray(*o, own, now), View: o, Report: own,
		Proxy: map[string]proxy.Counts{"primary": {Open: 9, Held: 2, Limit: 100, Sessions: 50, Refused: 3, Expired: 4}},
	}
}

func get(t *testing.T, node Node) string {
	t.Helper()
	reply := httptest.NewRecorder()
	Handler(func() Node { return node }).ServeHTTP(reply, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	if reply.Code != http.StatusOK {
		t.Fatalf("status %d: %s", reply.Code, reply.Body)
	}
	return reply.Body.String()
}

// absent stands for a sample that must be left out.
const absent = math.MinInt

// check compares samples, which are named without the two labels that all must have.
func check(t *testing.T, node Node, want map[string]float64) {
	t.Helper()
	got := map[string]float64{}
	for _, line := range matches(`(?m)^(\w.*)`, get(t, node)) {
		key, text, _ := strings.Cut(line, "} ")
		name, list, _ := strings.Cut(key, "{")
		labels := strings.Split(list, ",")
		rest := slices.DeleteFunc(slices.Clone(labels), func(l string) bool { return l == `scope="main"` || l == fmt.Sprintf("name=%q", node.Name) })
		if len(labels) != len(rest)+2 || strings.HasPrefix(name, "patroni_") && len(rest) > 0 {
			t.Errorf("wrong labels: %s", line)
		}
		value, err := strconv.ParseFloat(text, 64)
		must(t, err)
		got[strings.Join(append([]string{name}, rest...), ",")] = value
	}
	for name, value := range want {
		if have, ok := got[name]; ok != (value != absent) || ok && have != value {
			t.Errorf("%s is %v (present: %t), want %v", name, have, ok, value)
		}
	}
}

func TestSamples(t *testing.T) {
	type samples = map[string]float64
	for _, row := range []struct {
		name  string
		story func(*ha.Observation, *ha.Report)
		want  samples
	}{
		{"a standby", func(*ha.Observation, *ha.Report) {}, samples{
			"patroni_version": versionNumber(ha.PatroniVersion), "patroni_primary": 0, "patroni_replica": 1, "patroni_sync_standby": 0, "patroni_postgres_running": 1,
			"patroni_postgres_state": 5, "patroni_postgres_streaming": 1, "patroni_postgres_in_archive_recovery": 0,
			"patroni_postgres_server_version": 150004, "patroni_postgres_timeline": 2, "patroni_postmaster_start_time": 1000.5,
			"patroni_xlog_location": 0, "patroni_xlog_received_location": 4900, "patroni_xlog_replayed_location": 4500,
			"patroni_xlog_replayed_timestamp": 1999, "patroni_cluster_unlocked": 0, "patroni_dcs_last_seen": 2000,
			"patroni_failover_priority": 7, "patroni_failsafe_member": 0, "patroni_pending_restart": 0,
			"pgha_in_cluster": 1, "pgha_cluster_healthy": 1, "pgha_cluster_has_primary": 1, "pgha_cluster_warnings": 0,
			"pgha_failover_ready": 1, "pgha_failover_at_risk_bytes": 100, "pgha_replication_lag_bytes": 100, "pgha_replay_lag_bytes": 500,
			"pgha_failovers_total": 2, "pgha_last_failover_duration_seconds": 3.1,
			"pgha_switchovers_total": 5, "pgha_last_switchover_duration_seconds": 0.25,
			"pgha_lease_remaining_seconds": 0, "pgha_lease_ttl_seconds": 3, "pgha_vip_held": 0,
			"pgha_raft_has_leader": 1, "pgha_raft_voters": 3, "pgha_raft_voters_reachable": 3, "pgha_raft_storage_failing": 0,
			`pgha_slot_retained_bytes,slot="kept"`: 4000, `pgha_slot_retained_bytes,slot="unused"`: 0, `pgha_slot_retained_bytes,slot="lost"`: 0,
			`pgha_slot_lost,slot="kept"`: 0, `pgha_slot_lost,slot="lost"`: 1, "pgha_slot_limit_bytes": 1 << 30,
		}},
		{"one with every flag set", func(o *ha.Observation, own *ha.Report) {
			o.State.Sync, o.State.Paused, o.Server.ReplayPaused = raftfsm.Sync{Standbys: []string{"n2"}, Count: 1}, true, true
			o.State.Settings.FailsafeMode = true
			own.State, own.Restoring, own.Pending = ha.StateWaiting, true, []ha.Pending{{}}
			o.Self.Tags.NoFailover, o.Raft.Problem, o.Server.SlotCap, o.State.Takeovers = true, "full", -1, raftfsm.Takeovers{}
		}, samples{
			"patroni_sync_standby": 1, "patroni_quorum_standby": 0, "patroni_is_paused": 1, "patroni_xlog_paused": 1, "patroni_pending_restart": 1,
			"patroni_postgres_streaming": 0, "patroni_postgres_in_archive_recovery": 1, "patroni_failover_priority": 0,
			"patroni_failsafe_mode_enabled": 1, "patroni_failsafe_member": 1, "patroni_failsafe_mode_is_active": 0,
			"pgha_raft_storage_failing": 1, "pgha_slot_limit_bytes": absent, "pgha_failovers_total": 0, "pgha_last_failover_duration_seconds": absent,
		}},
		{"a standby that is cut off claims no lag of 0", func(o *ha.Observation, own *ha.Report) {
			o.Peers, o.Heard, o.Raft, own.Hears = nil, ha.Heard{}, ha.Raft{}, false
		}, samples{
			"pgha_replication_lag_bytes": absent, "pgha_replay_lag_bytes": absent, "pgha_cluster_has_primary": 0, "pgha_cluster_healthy": 0,
			"pgha_cluster_warnings": 3, "pgha_failover_ready": 0, "pgha_failover_at_risk_bytes": absent,
			"pgha_raft_has_leader": 0, "pgha_raft_voters_reachable": 1, "patroni_cluster_unlocked": 1,
		}},
		{"a promoted primary shows nothing of its recovery", asPrimary, samples{
			"patroni_primary": 1, "patroni_replica": 0, "patroni_xlog_location": 5000, "patroni_xlog_received_location": 0,
			"patroni_xlog_replayed_location": 0, "patroni_xlog_replayed_timestamp": 0,
			"pgha_lease_remaining_seconds": 2.5, "pgha_vip_held": 1, "pgha_replication_lag_bytes": absent, "pgha_failover_at_risk_bytes": 100,
		}},
		{"a lease that has run out", func(o *ha.Observation, own *ha.Report) {
			asPrimary(o, own)
			o.Lease.Until = now.Add(-time.Second)
		}, samples{"pgha_lease_remaining_seconds": 0}},
		{"the holder in pause", func(o *ha.Observation, own *ha.Report) {
			asPrimary(o, own)
			o.Lease.Tenure.Unfenced = true
		}, samples{"pgha_lease_remaining_seconds": math.Inf(1)}},
		{"a former primary that stays stopped", func(o *ha.Observation, own *ha.Report) {
			o.Data.Standby = false
			stopServer(o, own)
		}, samples{
			"patroni_primary": 0, "patroni_postgres_running": 0, "patroni_postgres_state": 12, "patroni_postgres_streaming": absent,
			"patroni_postgres_timeline": 0, "patroni_postmaster_start_time": 0, `pgha_slot_lost,slot="lost"`: absent,
		}},
		{"a witness", func(o *ha.Observation, own *ha.Report) {
			o.Self, o.Server, o.Data, *own = o.State.Members[2].Node, ha.Server{}, facts.Data{}, o.Peers["n3"].Report
			o.VIP = ha.VIP{}
		}, samples{
			"patroni_postgres_running": absent, "pgha_replication_lag_bytes": absent, "pgha_vip_held": absent,
			"pgha_cluster_healthy": 1, "pgha_failovers_total": 2,
		}},
	} {
		t.Run(row.name, func(t *testing.T) {
			o, own := standby()
			row.story(o, &own)
			check(t, nodeOf(o, own), row.want)
		})
	}
}

func TestProxyPorts(t *testing.T) {
	check(t, nodeOf(standby()), map[string]float64{
		`pgha_proxy_clients,port="primary"`: 9, `pgha_proxy_held_clients,port="primary"`: 2, `pgha_proxy_max_clients,port="primary"`: 100,
		`pgha_proxy_sessions_total,port="primary"`: 50, `pgha_proxy_clients,port="replicas"`: absent,
		`pgha_proxy_refused_total,port="primary",reason="max_clients"`: 3, `pgha_proxy_refused_total,port="primary",reason="hold"`: 4,
	})
}

func TestVersionNumber(t *testing.T) {
	if got := versionNumber("4.1.12"); got != 40112 {
		t.Errorf("got %v", got)
	}
}

func TestANodeInNoClusterHasNoCountsToResetThem(t *testing.T) {
	check(t, Node{Cluster: "main", Name: "n4", Self: ha.Outsider()}, map[string]float64{
		"pgha_in_cluster": 0, "patroni_postgres_running": 0, "patroni_dcs_last_seen": 0, "pgha_failovers_total": absent, "pgha_cluster_healthy": absent,
	})
}

func TestOnlyPatronisNamesBreakTheConventions(t *testing.T) {
	text := get(t, nodeOf(standby()))
	if got := matches(`# TYPE (\w+)`, text); len(got) != len(families()) {
		t.Fatalf("only these of %d metrics are checked: %q", len(families()), got)
	}
	out, _ := promtool(t, text, "check", "metrics")
	var want []string
	for _, name := range []string{"location", "received_location", "replayed_location"} {
		want = append(want, "patroni_xlog_"+name+` counter metrics should have "_total" suffix`)
	}
	if got := matches(`(.+)`, out); !slices.Equal(got, want) {
		t.Errorf("promtool says %q, want %q", got, want)
	}
}
