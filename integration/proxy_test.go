package integration

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgha/pgha/integration/internal/lab"
)

const (
	proxyToPrimary  = 6432
	proxyToStandbys = 6433
)

func TestClientsOfTheProxyAndOfTheDSN(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{
		Witnesses: 1,
		Settings:  lab.Table{"synchronous_mode": "on"},
		Tables: func(*lab.Node) map[string]lab.Table {
			return map[string]lab.Table{"proxy": {
				"primary": fmt.Sprint(":", proxyToPrimary), "replicas": fmt.Sprint(":", proxyToStandbys), "hold": "2min", "spread_tls": true,
			}}
		},
	})
	n1, n2, n3 := trio(c)
	witness := c.Node("w1")
	n1.SQL("CREATE ROLE app LOGIN; CREATE TABLE rides (id text PRIMARY KEY); GRANT ALL ON rides TO app")
	n1.WaitReplayed()
	identity := filepath.Join(lab.TempDir(t), "server.pem")
	n1.WriteFile(identity, serverIdentity(t))
	failure := func(r lab.Result) error {
		if r.Code != 0 {
			return fmt.Errorf("%s", r)
		}
		return nil
	}
	// All entries but the first, which is for the test itself, are mistakes that an operator may make.
	set(n1, "postgresql.parameters.ssl=on", "postgresql.parameters.ssl_cert_file="+identity, "postgresql.parameters.ssl_key_file="+identity,
		fmt.Sprintf(`postgresql.pg_hba=["host all all %s254/32 trust", "host all all 127.0.0.1/32 trust", "host all app samenet trust",
			"host all,replication pgha_agent,pgha_replicator,pgha_rewind samenet trust"]`, strings.TrimSuffix(n1.Addr, "1")))
	for _, n := range []*lab.Node{n1, n2, n3} {
		c.Eventually(n.Name+" has the new settings", func() error {
			return failure(n.Tool("psql", "-Xw", fmt.Sprintf("host=%s user=app dbname=postgres sslmode=require", n.Addr), "-c", ""))
		})
	}
	witness.WaitLogged("every client of its proxy", 1)

	checkOwnRolesGiveNothing(n1, "127.0.0.1")
	checkOwnRolesGiveNothing(n2, witness.Addr)
	checkCancelUnderTLS(t, c, witness, proxyToPrimary, n1)
	checkCancelUnderTLS(t, c, witness, proxyToStandbys, n2, n3)

	// The proxy can take back a login without TLS or a password at any point, so none may fail.
	viaProxy := fmt.Sprintf("host=%s port=%d user=app dbname=postgres sslmode=disable", witness.Addr, proxyToPrimary)
	dsn := strings.TrimSpace(witness.Pgha("dsn").Succeeds().Stdout) + " user=app dbname=postgres"
	redialers := []*redialer{
		startRedialer(t, "proxy", func(ctx context.Context, sql string) error {
			conn, err := pgconn.Connect(ctx, viaProxy)
			if err != nil {
				if ctx.Err() == nil {
					t.Errorf("a connection through the proxy failed: %v", err)
				}
				return err
			}
			defer conn.Close(ctx)
			return conn.Exec(ctx, sql).Close()
		}),
		startRedialer(t, "dsn", func(ctx context.Context, sql string) error {
			// Nothing else tells a client that its server's host has died.
			ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
			defer cancel()
			return psqlCommand(ctx, c, dsn, sql).Run()
		}),
	}
	ride := func() {
		for _, r := range redialers {
			r.waitCommits(c)
		}
	}
	ride()
	idle, err := pgconn.Connect(t.Context(), viaProxy)
	must(t, err)
	defer idle.Close(t.Context())

	n1.PowerOff()
	held, err := psqlCommand(t.Context(), c, viaProxy+" sslmode=require", "INSERT INTO rides VALUES ('held'); SELECT host(inet_server_addr())").CombinedOutput()
	second := c.WaitPrimary(n2, n3)
	expect(t, "what a client gets that connects during the failover", fmt.Sprint(string(held), err), second.Addr+"\n<nil>")
	expect(t, "the session on the former primary has ended", idle.Exec(t.Context(), "SELECT").Close() != nil, true)
	ride()

	third := c.Except(n1, second, witness)[0]
	third.WaitStreaming(second)
	reader, err := pgconn.Connect(t.Context(), fmt.Sprint(viaProxy, " port=", proxyToStandbys))
	must(t, err)
	defer reader.Close(t.Context())
	c.Eventually("the switchover succeeds", func() error { return failure(third.Pgha("switchover", "--candidate", third.Name, "--yes")) })
	ride()
	c.Eventually("the session on the promoted standby is cut", func() error {
		if reader.Exec(t.Context(), "SELECT").Close() == nil {
			return errors.New("it is still open")
		}
		return nil
	})

	for _, r := range redialers {
		r.stop()
	}
	rows, err := third.Query("SELECT id FROM rides")
	must(t, err)
	for _, r := range redialers {
		for _, id := range r.acked {
			expect(t, "the acknowledged row "+id+" is there", slices.Contains(rows, id), true)
		}
	}
}

// checkOwnRolesGiveNothing logs in from a host, without a password, through the proxy at that address.
func checkOwnRolesGiveNothing(from *lab.Node, address string) {
	for login, refusal := range map[string]string{
		"user=postgres":                             "no pg_hba.conf entry",
		"user=postgres replication=true":            "no pg_hba.conf entry",
		"user=pgha_agent":                           "pg_hba.conf rejects",
		"user=pgha_agent replication=true":          "pg_hba.conf rejects",
		"user=pgha_replicator":                      "pg_hba.conf rejects",
		"user=pgha_replicator replication=database": "pg_hba.conf rejects",
		"user=pgha_replicator replication=true":     "no password supplied",
		"user=pgha_rewind":                          "no password supplied",
		"user=pgha_rewind dbname=template1":         "pg_hba.conf rejects",
		"user=pgha_rewind replication=true":         "pg_hba.conf rejects",
	} {
		from.Tool("psql", "-Xw", fmt.Sprintf("host=%s port=%d dbname=postgres sslmode=disable %s", address, proxyToPrimary, login), "-c", "").Fails(refusal)
	}
}

// checkCancelUnderTLS has a query run on each of the servers, and interrupts it with Ctrl-C.
func checkCancelUnderTLS(t *testing.T, c *lab.Cluster, proxy *lab.Node, port int, servers ...*lab.Node) {
	var clients []*exec.Cmd
	// The proxy may not know yet that every standby streams, so a server can get more than one.
	c.Eventually(fmt.Sprint("there is a query on each of ", servers), func() error {
		running, idle := 0, 0
		for _, n := range servers {
			pids, err := n.Query("SELECT pid FROM pg_stat_activity JOIN pg_stat_ssl USING (pid) WHERE ssl AND wait_event = 'PgSleep'")
			must(t, err)
			if running += len(pids); len(pids) == 0 {
				idle++
			}
		}
		if running == len(clients) && idle == 0 {
			return nil
		} else if running == len(clients) && running < 20 {
			client := psqlCommand(t.Context(), c, fmt.Sprintf("host=%s port=%d user=app dbname=postgres sslmode=require", proxy.Addr, port), "SELECT pg_sleep(120)")
			client.Stderr = &strings.Builder{}
			must(t, client.Start())
			clients = append(clients, client)
		}
		return fmt.Errorf("%d of %d queries run, and %d servers have none", running, len(clients), idle)
	})
	for _, client := range clients {
		must(t, client.Process.Signal(os.Interrupt))
		err := client.Wait()
		if output := fmt.Sprint(client.Stderr); !strings.Contains(output, "canceling statement due to user request") {
			t.Errorf("psql on port %d: %v: %s", port, err, output)
		}
	}
}

// psqlCommand runs on the test's own address, which no failure touches.
func psqlCommand(ctx context.Context, c *lab.Cluster, dsn, sql string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, filepath.Join(c.BinDir(), "psql"), "-XwqAt", dsn, "-c", sql)
	cmd.Env = []string{"LANG=C.UTF-8"}
	return cmd
}

// redialer is a writer that connects anew for each row.
type redialer struct {
	name  string
	stop  func()
	mu    sync.Mutex
	acked []string
}

func startRedialer(t *testing.T, name string, run func(ctx context.Context, sql string) error) *redialer {
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Minute)
	var done sync.WaitGroup
	r := &redialer{name: name, stop: func() { cancel(); done.Wait() }}
	t.Cleanup(r.stop)
	done.Go(func() {
		for i := 0; ctx.Err() == nil; i++ {
			if id := fmt.Sprint(name, i); run(ctx, "INSERT INTO rides VALUES ('"+id+"')") == nil {
				r.mu.Lock()
				r.acked = append(r.acked, id)
				r.mu.Unlock()
			}
			time.Sleep(50 * time.Millisecond)
		}
	})
	return r
}

func (r *redialer) waitCommits(c *lab.Cluster) {
	count := func() int {
		r.mu.Lock()
		defer r.mu.Unlock()
		return len(r.acked)
	}
	want := count() + 3
	c.Eventually("the writer by "+r.name+" commits", func() error {
		if got := count(); got < want {
			return fmt.Errorf("%d commits of %d", got, want)
		}
		return nil
	})
}

// serverIdentity is a key and its certificate.
func serverIdentity(t *testing.T) string {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
	must(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})) + string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}))
}
