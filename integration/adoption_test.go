package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

// debianServer is a server as pg_createcluster makes it, with its WAL apart.
type debianServer struct {
	*lab.Node
	version, configDir, walDir, tablespace string
}

func (d debianServer) tool(t *testing.T, args ...string) {
	t.Helper()
	args[0] = lab.Tool(t, args[0])
	d.Run(lab.Command{Args: args}).Succeeds()
}

func newDebianServer(t *testing.T, c *lab.Cluster, n *lab.Node, certificates string) debianServer {
	disk, version := filepath.Dir(n.DataDir), filepath.Base(filepath.Dir(c.BinDir()))
	d := debianServer{n, version, filepath.Join(disk, "debian", version, "main"), disk + "/wal", disk + "/space"}
	initdb := []string{"--", "--no-sync", "--waldir", d.walDir}
	if version >= "18" { // the servers are to be ones that cannot be rewound
		initdb = append(initdb, "--no-data-checksums")
	}
	d.tool(t, append([]string{"pg_createcluster", version, "main", "--datadir", n.DataDir, "--socketdir", n.SocketDir, "--logfile", disk + "/log", "--port", "5432",
		"--start-conf", "manual", "--createclusterconf", "/dev/null", "-o", "shared_buffers=16MB", "-o", "include_dir=conf.d"}, initdb...)...)
	n.WriteFile(d.configDir+"/pg_hba.conf", n.ReadFile(d.configDir+"/pg_hba.conf")+"host all postgres samenet trust\nhostssl replication postgres samenet trust\n")
	d.tool(t, "mkdir", "-p", d.configDir+"/conf.d")
	n.WriteFile(d.configDir+"/conf.d/own.conf", fmt.Sprintf(
		"listen_addresses = '%s'\nssl = on\nssl_cert_file = '%[2]s/cert'\nssl_key_file = '%[2]s/key'\n", n.Addr, certificates))
	n.EditConfig("[postgres]", fmt.Sprintf("[postgres]\nconfig_dir = %q", d.configDir))
	return d
}

func TestDebiansServersAreAdoptedRunningOrStopped(t *testing.T) {
	t.Parallel()
	c, certificates := lab.New(t, lab.Options{}), lab.TempDir(t)
	n1, n2, _ := trio(c)
	n1.Run(lab.Command{Args: []string{
		lab.Tool(t, "openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=db", "-keyout", certificates + "/key", "-out", certificates + "/cert",
	}}).Succeeds()
	var servers []debianServer
	for _, n := range c.Nodes {
		d := newDebianServer(t, c, n, certificates)
		if servers = append(servers, d); n == n1 {
			d.tool(t, "mkdir", d.tablespace)
			d.tool(t, "pg_ctlcluster", d.version, "main", "start")
			n1.SQL("CREATE TABLESPACE space LOCATION '" + d.tablespace + "'")
			n1.SQL("CREATE ROLE app LOGIN; CREATE TABLE notes TABLESPACE space AS SELECT 'existing' AS note")
			continue
		}
		n.Remove(n.DataDir)
		n.Remove(d.walDir)
		n.Tool("pg_basebackup", "-h", n1.Addr, "-D", n.DataDir, "-R", "-c", "fast", "--no-sync", "--waldir", d.walDir, "-T", servers[0].tablespace+"="+d.tablespace).Succeeds()
		n.EditConfig("[postgres]", fmt.Sprintf("[postgres]\nwal_dir = %q", d.walDir))
		d.tool(t, "pg_ctlcluster", d.version, "main", "start")
	}
	load := c.StartLoad(n1)
	servers[2].tool(t, "pg_ctlcluster", servers[2].version, "main", "stop")
	postmasters := []int{n1.PostmasterPID(), n2.PostmasterPID()}

	n1.Pgha("config", "check").Succeeds()
	c.Form(c.Nodes...)

	expect(t, "the primary", c.WaitHealthy(), n1)
	load.CheckNoDrops(n1, n2)
	expect(t, "failed writes", load.Failures(n1), 0)
	expect(t, "no server restarted", slices.Equal(postmasters, []int{n1.PostmasterPID(), n2.PostmasterPID()}), true)
	n1.WaitSQL("SELECT count(*) = 2 FROM pg_stat_replication JOIN pg_stat_ssl USING (pid) WHERE ssl AND usename = 'pgha_replicator'")
	n1.WaitStatus("it says what would bite", func(s lab.Status) bool {
		return !s.Paused && s.Warns("n1", "kernel fence") && s.Warns("n2", "could not be rewound", "pgha restart") && s.Warns("n1", "postgres.wal_dir") && !s.Warns("n3")
	})
	expect(t, "the superuser's way in is gone", n1.SQL("SELECT count(*) FROM pg_hba_file_rules WHERE options = '{map=pgha}' AND user_name <> '{pgha_agent}'"), "0")

	n1.Pgha("restart", "--rolling", "--yes").Succeeds()
	primary := c.WaitHealthy()
	primary.WaitStatus("the restart has settled it", func(s lab.Status) bool { return !s.Warns("fence") && !s.Warns("rewound") })
	load.Finish()

	// The hosts share a file system, so the primary's tablespace is in the way of a clone.
	other := servers[slices.Index(c.Nodes, c.Except(n1, primary)[0])]
	primary.Pgha("reinit", other.Name, "--yes").Fails("/space, which is not empty")
	expect(t, "places set aside", len(glob(t, filepath.Dir(other.DataDir)+"/*.aside-*")), 3)
	expect(t, "the primary's notes", notes(primary), "existing")
	primary.SQL("ALTER TABLE notes SET TABLESPACE pg_default")
	primary.SQL("DROP TABLESPACE space")
	primary.Pgha("reinit", other.Name, "--yes").Succeeds()
	target, err := os.Readlink(other.DataDir + "/pg_wal")
	must(t, err)
	expect(t, "the clone's WAL", target, other.walDir)
	expect(t, "the clone's notes and roles", notes(other.Node)+other.SQL("SELECT 'app'::regrole"), "existingapp")
}

func TestServerIsRefusedWhilePatroniCouldStillFailOver(t *testing.T) {
	t.Parallel()
	n := loneHost(t)
	n.Tool("initdb", "--no-sync", "--username", "admin", "-D", n.DataDir).Succeeds()
	hba := n.ReadFile(n.DataDir + "/pg_hba.conf")
	n.WriteFile(n.DataDir+"/patroni.dynamic.json", `{"ttl": 30}`)
	n.EditConfig("[postgres]", "[postgres]\nsuperuser = 'admin'")
	n.StartAgent()

	n.Pgha("init").Exits(1, "patronictl pause")
	startByHand(n, "-o", "-k "+n.SocketDir)
	n.Pgha("init").Exits(1, "patronictl pause")
	n.Pgha("init", "--restore", "true").Exits(1, "is not empty")

	expect(t, "pg_hba.conf", n.ReadFile(n.DataDir+"/pg_hba.conf"), hba)
	n.WriteFile(n.DataDir+"/patroni.dynamic.json", `{"pause": true}`)
	// A caller that gives up does not leave the cluster in the pause that it is founded in.
	n.WaitStatus("it is in charge", func(s lab.Status) bool {
		if len(s.Members) == 0 {
			n.Pgha("init", "--timeout", "100ms")
		}
		return s.Healthy && !s.Paused
	})
}
