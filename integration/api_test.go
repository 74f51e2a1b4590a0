package integration

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgha/pgha/integration/internal/lab"
)

// apiTTL is long, so that a busy machine causes no failover of its own.
const apiTTL = 8 * time.Second

func apiPasswordFile(n *lab.Node) string {
	return filepath.Join(filepath.Dir(n.ConfigFile), "api-password")
}

func apiCredentials(n *lab.Node) map[string]lab.Table {
	n.WriteFile(apiPasswordFile(n), "open sesame\n")
	return map[string]lab.Table{"api": {"username": "admin", "password_file": apiPasswordFile(n)}}
}

func apiWrite(n *lab.Node, method, path, body string) lab.Reply {
	return n.HTTP(method, path, body, "admin:open sesame")
}

// The checks of Patroni's sample and of autobase, at a quicker pace.
const patroniStyleChecks = `
listen sample
    bind *:5002
    option httpchk
    http-check expect status 200
    default-server inter 1s fall 3 rise 2 on-marked-down shutdown-sessions
    server n1 192.0.2.11:5432 maxconn 100 check port 8008
    server n2 192.0.2.12:5432 maxconn 100 check port 8008
    server n3 192.0.2.13:5432 maxconn 100 check port 8008

listen autobase_sync
    bind *:5003
    option httpchk OPTIONS /sync
    http-check expect status 200
    default-server inter 1s fastinter 500ms fall 3 rise 2 on-marked-down shutdown-sessions
    server n1 192.0.2.11:5432 check port 8008
    server n2 192.0.2.12:5432 check port 8008
    server n3 192.0.2.13:5432 check port 8008

listen autobase_async
    bind *:5004
    option httpchk OPTIONS /async?lag=100MB&tag_rack=b
    http-check expect status 200
    default-server inter 1s fastinter 500ms fall 3 rise 2 on-marked-down shutdown-sessions
    server n1 192.0.2.11:5432 check port 8008
    server n2 192.0.2.12:5432 check port 8008
    server n3 192.0.2.13:5432 check port 8008
`

// balancer is the address of an HAProxy.
type balancer string

// query runs one statement on a new connection, and returns its first value.
func (b balancer) query(port int, sql string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	conn, err := pgconn.Connect(ctx, fmt.Sprintf("host=%s port=%d user=postgres dbname=postgres sslmode=disable", b, port))
	if err != nil {
		return "", err
	}
	defer conn.Close(ctx)
	results, err := conn.Exec(ctx, sql).ReadAll()
	if err != nil {
		return "", err
	}
	return string(results[0].Rows[0][0]), nil
}

// leadsTo waits until two rounds of connections reach those nodes, and no other.
func (b balancer) leadsTo(c *lab.Cluster, port int, nodes ...*lab.Node) {
	c.Eventually(fmt.Sprintf("port %d leads to %v", port, nodes), func() error {
		reached, want := map[string]bool{}, map[string]bool{}
		for _, n := range nodes {
			want[n.Addr] = true
		}
		for range 2 * len(c.Nodes) {
			addr, err := b.query(port, "SELECT host(inet_server_addr())")
			if reached[addr] = true; err != nil || !want[addr] {
				return fmt.Errorf("reached %q: %w", addr, err)
			}
		}
		if len(reached) != len(want) {
			return fmt.Errorf("reached only %v", reached)
		}
		return nil
	})
}

func TestAPIBehindHAProxy(t *testing.T) {
	t.Parallel()
	lab.Tool(t, "haproxy")
	example, err := os.ReadFile("../scripts/examples/haproxy.cfg")
	must(t, err)
	c := lab.Start(t, lab.Options{
		TTL: apiTTL, Settings: lab.Table{"synchronous_mode": true}, Tables: apiCredentials,
		Tags: map[string]lab.Table{"n3": {"nosync": true, "rack": "b"}},
	})
	n1, n2, n3 := trio(c)
	proxy := balancer(c.StartHAProxy(string(example) + patroniStyleChecks))
	for port, nodes := range map[int][]*lab.Node{5000: {n1}, 5001: {n2, n3}, 5002: {n1}, 5003: {n2}, 5004: {n3}} {
		proxy.leadsTo(c, port, nodes...)
	}
	n1.SQL("CREATE TABLE orders (id int PRIMARY KEY)")
	checkHealthLoad(t, c)
	checkLagFilter(c)
	checkSettingsRoutes(t, c)
	checkMemberRoutes(t, c)

	var mu sync.Mutex
	var acked []string
	writes := map[string]int{} // by the server's address
	ctx, stop := context.WithCancel(context.Background())
	var writer sync.WaitGroup
	t.Cleanup(func() { stop(); writer.Wait() })
	writer.Go(func() {
		for id := 0; ctx.Err() == nil; id++ {
			if addr, err := proxy.query(5000, fmt.Sprintf("INSERT INTO orders VALUES (%d) RETURNING host(inet_server_addr())", id)); err == nil {
				mu.Lock()
				acked = append(acked, strconv.Itoa(id))
				writes[addr]++
				mu.Unlock()
			}
			time.Sleep(100 * time.Millisecond)
		}
	})
	writesTo := func(n *lab.Node) {
		count := func() int { mu.Lock(); defer mu.Unlock(); return writes[n.Addr] }
		enough := count() + 5
		c.Eventually("the writer reaches "+n.Name, func() error {
			if got := count(); got < enough {
				return fmt.Errorf("%d of %d commits", got, enough)
			}
			return nil
		})
	}
	writesTo(n1)
	n2.WaitHTTP("/sync", http.StatusOK)
	n1.PowerOff()
	writesTo(n2)
	proxy.leadsTo(c, 5002, n2)
	n3.WaitHTTP("/cluster", http.StatusOK, `"name":"n1","role":"replica","state":"unknown"`, `"lag":"unknown"`)

	n1.PowerOn()
	n1.WaitHTTP("/sync", http.StatusOK)
	c.WaitHealthy()
	apiWrite(n3, "POST", "/switchover", `{"leader": "n1", "candidate": "n3"}`).Is(http.StatusPreconditionFailed, "n1 is not the primary")
	apiWrite(n3, "POST", "/switchover", `{"leader": "n2", "candidate": "n1"}`).Is(http.StatusOK, "n1 is the primary")
	writesTo(n1)
	stop()
	writer.Wait()
	expect(t, "acknowledged rows", n1.SQL("SELECT count(*) FROM orders WHERE id IN ("+strings.Join(acked, ",")+")"), strconv.Itoa(len(acked)))
	n3.WaitHTTP("/history", http.StatusOK, `[[1,`, `"n2"],[2,`, `"n1"]]`)

	// Cut off, a standby still serves reads, but vouches for no lag.
	n3.WaitHTTP("/replica?lag=100MB", http.StatusOK)
	c.Partition(n3)
	n3.WaitHTTP("/replica?lag=100MB", http.StatusServiceUnavailable)
	n3.WaitHTTP("/replica", http.StatusOK)
	proxy.leadsTo(c, 5001, n2)
}

// checkHealthLoad has every answer right under load. With PGHA_API_SECONDS it also demands a rate.
func checkHealthLoad(t *testing.T, c *lab.Cluster) {
	const clients, wanted = 8, 5000
	primary, requests := c.Nodes[0], int64(500)
	seconds, _ := strconv.Atoi(os.Getenv("PGHA_API_SECONDS"))
	limit := time.Minute
	if seconds > 0 {
		limit, requests = time.Duration(seconds)*time.Second, int64(seconds)*20*wanted
	}
	postmaster, events := primary.PostmasterPID(), len(primary.Events("primary", nil))
	// As HAProxy checks, on a connection each, and as a monitor does, on one that it keeps.
	for _, keep := range []bool{false, true} {
		client := &http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: !keep, MaxIdleConnsPerHost: clients}}
		var sent atomic.Int64
		var running sync.WaitGroup
		began := time.Now()
		for i := range clients {
			route, want := "/primary", http.StatusOK
			if i%2 == 1 {
				route, want = "/replica?lag=100MB", http.StatusServiceUnavailable
			}
			running.Go(func() {
				for time.Since(began) < limit && sent.Add(1) <= requests && !t.Failed() {
					response, err := client.Get("http://" + net.JoinHostPort(primary.Addr, strconv.Itoa(lab.APIPort)) + route)
					if err != nil {
						t.Error(err)
						return
					}
					_, _ = io.Copy(io.Discard, response.Body)
					response.Body.Close()
					expect(t, route, response.StatusCode, want)
				}
			})
		}
		running.Wait()
		client.CloseIdleConnections()
		rate := float64(min(sent.Load(), requests)) / time.Since(began).Seconds()
		if t.Logf("%.0f requests a second; connections kept: %t", rate, keep); seconds > 0 && keep && rate < wanted {
			t.Errorf("want %d requests a second", wanted)
		}
	}
	expect(t, "postmaster after the load", primary.PostmasterPID(), postmaster)
	expect(t, "times that a primary began", len(primary.Events("primary", nil)), events)
}

func TestAPIRate(t *testing.T) {
	if os.Getenv("PGHA_API_SECONDS") == "" {
		t.Skip("a measurement: run `make api-rate`")
	}
	checkHealthLoad(t, lab.Start(t, lab.Options{}))
}

func checkLagFilter(c *lab.Cluster) {
	n1, _, n3 := trio(c)
	n3.WaitHTTP("/replica?lag=0", http.StatusOK)
	n3.SQL("SELECT pg_wal_replay_pause()")
	n1.SQL("SELECT pg_logical_emit_message(true, 'test', repeat('x', 2000000))")
	n3.WaitHTTP("/replica?lag=1MB", http.StatusServiceUnavailable, `"paused":true`)
	n3.WaitHTTP("/readiness?mode=write", http.StatusOK)
	n3.WaitHTTP("/readiness", http.StatusServiceUnavailable)
	n3.SQL("SELECT pg_wal_replay_resume()")
	n3.WaitHTTP("/readiness", http.StatusOK)
}

func checkSettingsRoutes(t *testing.T, c *lab.Cluster) {
	n1, n2, _ := trio(c)
	before := n2.WaitHTTP("/config", http.StatusOK).Body
	n2.HTTP("PATCH", "/config", `{"pause": true}`, "admin:guess").Is(http.StatusUnauthorized)
	apiWrite(n2, "PATCH", "/config", `{"pause": true, "postgresql": {"parameters": {"work_mem": "plenty"}}}`).Is(http.StatusBadRequest, "work_mem")
	expect(t, "settings after refused requests", n2.WaitHTTP("/config", http.StatusOK).Body, before)

	r := apiWrite(n2, "PATCH", "/config", `{"pause": true, "loop_wait": 5, "postgresql": {"parameters": {"app.token": "hunter2"}}}`).Is(http.StatusOK, `"pause":true`, "app.token")
	expect(t, "the warning names loop_wait", strings.Contains(r.Header.Get("Warning"), "loop_wait"), true)
	expect(t, "the reply shows the token", strings.Contains(r.Body, "hunter2"), false)
	n1.WaitHTTP("/primary", http.StatusOK, `"pause":true`)
	apiWrite(n2, "PUT", "/config", strings.Replace(r.Body, `"pause":true,`, "", 1)).Is(http.StatusOK)
	expect(t, "paused after a PUT without it", n2.Status().Paused, false)
	n2.Pgha("config", "show").Succeeds("hunter2")
	expect(t, "settings in the end", apiWrite(n2, "PATCH", "/config", `{"postgresql": {"parameters": {"app.token": null}}}`).Is(http.StatusOK).Body, before)
}

func checkMemberRoutes(t *testing.T, c *lab.Cluster) {
	n1, _, n3 := trio(c)
	apiWrite(n3, "POST", "/restart", `{"schedule": "2100-01-01T00:00:00Z"}`).Is(http.StatusAccepted)
	n1.WaitHTTP("/cluster", http.StatusOK, "scheduled_restart")
	apiWrite(n3, "DELETE", "/restart", "").Is(http.StatusOK)
	apiWrite(n3, "DELETE", "/restart", "").Is(http.StatusNotFound)
	apiWrite(n3, "POST", "/switchover", `{"leader": "n1", "scheduled_at": "2100-01-01T00:00:00Z"}`).Is(http.StatusAccepted)
	apiWrite(n3, "DELETE", "/switchover", "").Is(http.StatusOK)

	postmaster := n3.PostmasterPID()
	apiWrite(n3, "POST", "/restart", `{"restart_pending": true}`).Is(http.StatusServiceUnavailable, "no restart is pending")
	expect(t, "postmaster after a restart that was not due", n3.PostmasterPID(), postmaster)
	apiWrite(n3, "POST", "/restart", `{"role": "replica"}`).Is(http.StatusOK)
	expect(t, "the postmaster is a new one", n3.PostmasterPID() != postmaster, true)

	// nofailover makes it a risk, which nobody has accepted.
	n3.EditConfig("nosync = true", "nosync = true\nnofailover = true")
	n3.EditConfig(`username = "admin"`, `username = "admin"`+"\nlisten = \"0.0.0.0:8009\"")
	n3.WriteFile(apiPasswordFile(n3), "another\n")
	apiWrite(n3, "POST", "/reload", "").Is(http.StatusAccepted, "SIGUSR2")
	apiWrite(n3, "POST", "/reload", "").Is(http.StatusUnauthorized)
	n1.WaitHTTP("/cluster", http.StatusOK, `"nofailover":true`)
	apiWrite(n1, "POST", "/failover", `{"candidate": "n3"}`).Is(http.StatusPreconditionFailed, `add "force": true`)

	n3.Signal(syscall.SIGUSR2, n3.AgentPID())
	n1.WaitHTTP("/cluster", http.StatusOK, `"api_url":"http://`+n3.Addr+`:8009/patroni"`)
	n3.SetTags(lab.Table{"nosync": true, "rack": "b"}) // and the first port and password
	n3.Signal(syscall.SIGUSR2, n3.AgentPID())
	n3.WaitHTTP("/replica", http.StatusOK)
	apiWrite(n3, "POST", "/reinitialize", `{"force": tru`).Is(http.StatusBadRequest)
	expect(t, "folders set aside by a bad request", len(glob(t, n3.DataDir+".*")), 0)
	apiWrite(n3, "POST", "/reinitialize", `{"force": true}`).Is(http.StatusOK)
	c.Eventually("the old data is set aside", func() error {
		if len(glob(t, n3.DataDir+".*")) == 0 {
			return os.ErrNotExist
		}
		return nil
	})
	c.WaitHealthy()
}
