package integration

import (
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

// samples are a node's metrics by name. That of a slot ends in its member's.
type samples map[string]float64

var sampleLine = regexp.MustCompile(`(?m)^(\w+)\{.*name="(\w+)",.*scope="lab"(?:,slot="pgha(_\w+)_\w+")?.*\} (\S+)$`)

func scrapeText(n *lab.Node) (string, error) {
	client := http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}
	reply, err := client.Get("http://" + n.Addr + ":8008/metrics")
	if err != nil {
		return "", err
	}
	defer reply.Body.Close()
	text, err := io.ReadAll(reply.Body)
	if err == nil && reply.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", reply.Status, text)
	}
	return string(text), err
}

// waitMetrics waits for one scrape that has the wanted values, with those of positive above 0.
func waitMetrics(c *lab.Cluster, n *lab.Node, want samples, positive ...string) (got samples) {
	c.Eventually("the metrics of "+n.Name+" are as expected", func() error {
		text, err := scrapeText(n)
		if err != nil {
			return err
		}
		got = samples{}
		for _, match := range sampleLine.FindAllStringSubmatch(text, -1) {
			if got[match[1]+match[3]], err = strconv.ParseFloat(match[4], 64); err != nil || match[2] != n.Name {
				return fmt.Errorf("wrong line: %s", match[0])
			}
		}
		for name, value := range want {
			if have, ok := got[name]; !ok || have != value {
				return fmt.Errorf("%s is not %v in %v", name, value, got)
			}
		}
		for _, name := range positive {
			if got[name] <= 0 {
				return fmt.Errorf("%s is not positive in %v", name, got)
			}
		}
		return nil
	})
	return got
}

func TestMetricsFollowASwitchoverAndAFailover(t *testing.T) {
	t.Parallel()
	promtool := lab.Tool(t, "promtool")
	routes := func(n *lab.Node) map[string]lab.Table {
		if n.Witness {
			return map[string]lab.Table{"proxy": {"primary": n.Addr + ":6432"}}
		}
		return map[string]lab.Table{"vip": {"address": n.SpareIPv4().String(), "interface": "eth0"}}
	}
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1, Settings: synchronous(), Tables: routes, Capabilities: lab.NetCapabilities})
	n1, n2, witness := trio(c)
	ask := func(n *lab.Node, expression string) float64 {
		value, err := strconv.ParseFloat(n.SQL("SELECT "+expression), 64)
		must(t, err)
		return value
	}

	lease := waitMetrics(c, n1, samples{
		"patroni_primary": 1, "patroni_postgres_timeline": 1, "pgha_cluster_healthy": 1, "pgha_failover_ready": 1, "pgha_failover_at_risk_bytes": 0,
		"pgha_failovers_total": 0, "pgha_switchovers_total": 0, "pgha_raft_voters_reachable": 3, "pgha_vip_held": 1,
		"patroni_postgres_server_version": ask(n1, "current_setting('server_version_num')"),
		"patroni_postmaster_start_time":   ask(n1, "extract(epoch FROM pg_postmaster_start_time())"),
		"pgha_slot_limit_bytes":           ask(n1, "pg_size_bytes(current_setting('max_slot_wal_keep_size'))"),
	}, "pgha_lease_remaining_seconds", "patroni_xlog_location")["pgha_lease_remaining_seconds"]
	expect(t, "the lease is shorter than ttl", lease < lab.DefaultTTL.Seconds(), true)

	_, err := witness.ConnectWith(t.Context(), "", "port=6432")
	expect(t, fmt.Sprint("the server itself refuses the proxy's address: ", err), strings.Contains(fmt.Sprint(err), "pg_hba.conf"), true)
	waitMetrics(c, witness, samples{"pgha_proxy_sessions_total": 1, "pgha_proxy_clients": 0}, "pgha_proxy_max_clients")

	n2.SQL("SELECT pg_wal_replay_pause()")
	n2.WaitSQL("SELECT pg_get_wal_replay_pause_state() = 'paused'")
	n1.SQL("CREATE TABLE unapplied ()")
	waitMetrics(c, n2, samples{
		"patroni_replica": 1, "patroni_sync_standby": 1, "patroni_xlog_paused": 1, "pgha_lease_remaining_seconds": 0, "pgha_replication_lag_bytes": 0,
		"patroni_xlog_replayed_location": ask(n2, "pg_last_wal_replay_lsn() - '0/0'"),
	}, "pgha_replay_lag_bytes")
	n2.SQL("SELECT pg_wal_replay_resume()")
	waitMetrics(c, n2, samples{"patroni_xlog_paused": 0, "pgha_replay_lag_bytes": 0}, "patroni_xlog_replayed_timestamp")

	text, err := scrapeText(n2)
	must(t, err)
	lint := exec.Command(promtool, "check", "metrics")
	lint.Stdin = strings.NewReader(text)
	complaints, _ := lint.CombinedOutput()
	allowed := regexp.MustCompile(`patroni_xlog_(|received_|replayed_)location counter metrics should have "_total" suffix\n`)
	expect(t, "promtool's complaints", allowed.ReplaceAllString(string(complaints), "+"), "+++")

	const switchover, failover = "pgha_last_switchover_duration_seconds", "pgha_last_failover_duration_seconds"
	began := time.Now()
	switchTo(n2)
	counts := samples{"pgha_switchovers_total": 1, "pgha_failovers_total": 0}
	counts[switchover] = waitMetrics(c, n2, counts, switchover, "patroni_primary", "pgha_vip_held", "pgha_lease_remaining_seconds")[switchover]
	expect(t, "the outage is part of the switchover", counts[switchover] < time.Since(began).Seconds(), true)
	waitMetrics(c, n1, counts, "patroni_sync_standby", "pgha_cluster_healthy")
	waitMetrics(c, n1, samples{"patroni_primary": 0, "pgha_vip_held": 0, "pgha_lease_remaining_seconds": 0})

	n2.PowerOff()
	counts["pgha_failovers_total"] = 1
	counts[failover] = waitMetrics(c, n1, counts, failover, "patroni_primary")[failover]
	expect(t, "the outage is part of the failover", counts[failover] < time.Since(began).Seconds(), true)
	waitMetrics(c, n1, samples{
		"patroni_postgres_timeline": 3, "pgha_cluster_has_primary": 1, "pgha_cluster_healthy": 0, "pgha_failover_ready": 0, "pgha_raft_voters_reachable": 2,
	}, "pgha_cluster_warnings", "pgha_slot_retained_bytes_n2")
	waitMetrics(c, witness, counts, "pgha_cluster_has_primary")

	// An agent that starts alone has the counts from its disk.
	c.PowerOff(n1, witness)
	witness.PowerOn()
	counts["pgha_raft_has_leader"], counts["pgha_cluster_has_primary"] = 0, 0
	waitMetrics(c, witness, counts)

	n1.Wipe()
	n1.StartAgent()
	waitMetrics(c, n1, samples{"pgha_in_cluster": 0, "patroni_postgres_running": 0}, "pgha_build_info")
}
