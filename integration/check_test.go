package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

type checkReport struct {
	OK, Member bool
	HasData    bool `json:"has_data"`
}

func checkAsJSON(t *testing.T, n *lab.Node) (report checkReport) {
	t.Helper()
	must(t, json.Unmarshal([]byte(n.Pgha("config", "check", "--format", "json").Stdout), &report))
	return report
}

func TestConfigCheckTriesThePeers(t *testing.T) {
	t.Parallel()
	c := lab.New(t, lab.Options{})
	n1, n2, n3 := trio(c)
	n3.Pgha("config", "check", n1.Addr).Exits(2, "nothing listens at "+n1.Addr)
	n3.StartAgent()
	c.Form(n1, n2)
	n1.Pgha("config", "check", n3.Addr).Succeeds("in no cluster yet", "ok    member n2")
	n3.Pgha("config", "check", n1.Addr).Succeeds("a member of the cluster lab", "ok    member n1", "ok    member n2")
	expect(t, "the report of an outsider", checkAsJSON(t, n3), checkReport{OK: true})

	c.BlockPort(lab.PostgresPort, n3, n2)
	n3.Pgha("config", "check", n1.Addr).Succeeds("ok    member n1", "WARN  member n2: its PostgreSQL", "firewall")
	n3.EditConfig(`cluster = "lab"`, `cluster = "other"`)
	n3.Pgha("config", "check", n1.Addr).Exits(2, `its cluster is named "lab"`)
	n3.WriteFile(n3.SecretFile, strings.Repeat("x", 32))
	n3.Pgha("config", "check", n1.Addr).Exits(2, "another secret")

	stopAgent(t, n2)
	n1.Pgha("config", "check").Succeeds("WARN  member n2: nothing listens")
	expect(t, "the report of a member whose agent is stopped", checkAsJSON(t, n2), checkReport{true, true, true})
	// A running agent excuses its own ports, and not another program's.
	n1.EditConfig("[postgres]", fmt.Sprintf("[proxy]\nprimary = \"%s:%d\"\n[postgres]\nport = 5433", n1.Addr, lab.PostgresPort))
	n1.Pgha("config", "check").Exits(2, "ok    cluster port", "FAIL  proxy.primary", "in use by another program")
	n2.EditConfig(`name = "n2"`, `name = "n9"`)
	n2.Pgha("config", "check").Exits(2, `state_dir belongs to name = "n2"`)
}

func TestConfigCheckAsRootGoesByTheAgentsUser(t *testing.T) {
	t.Parallel()
	n := loneHost(t)
	asRoot := lab.Command{Args: []string{n.Binary, "config", "check"}, Root: true}
	n.Run(asRoot).Succeeds()
	must(t, os.Mkdir(n.StateDir, 0o700))
	n.Run(asRoot).Exits(2, "FAIL  state_dir", "install -d")
}

func TestConfigCheckFindsAFullDisk(t *testing.T) {
	t.Parallel()
	n := loneHost(t)
	n.FillDisk()
	n.Pgha("config", "check").Exits(2, "FAIL  space for state_dir", "FAIL  space for data_dir", "make room")
}

func TestQuitMakesWayForTheNextAgentOrHandsOver(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{TTL: 4 * lab.DefaultTTL})
	n1, n2, n3 := trio(c)
	postmaster := n1.PostmasterPID()
	n1.Signal(syscall.SIGQUIT, n1.AgentPID())
	expect(t, "exit status", n1.WaitAgentExit(), 0)
	n1.StartAgent()
	expect(t, "the primary", c.WaitHealthy(), n1)
	expect(t, "the postmaster", n1.PostmasterPID(), postmaster)

	// No agent could start on this file.
	n1.EditConfig(`name = "n1"`, `name = "n9"`)
	n1.Signal(syscall.SIGQUIT, n1.AgentPID())
	expect(t, "exit status", n1.WaitAgentExit(), 0)
	c.WaitPrimary(n2, n3).WaitEvent("switchover", nil)
}

func TestConfigCheckFindsADebianClusterThatStartsByItself(t *testing.T) {
	t.Parallel()
	c := lab.New(t, lab.Options{Nodes: 1})
	n := c.Nodes[0]
	dir := filepath.Join(filepath.Dir(n.DataDir), "debian", filepath.Base(filepath.Dir(c.BinDir())), "main")
	must(t, os.MkdirAll(dir, 0o755))
	const sockets = "unix_socket_directories = '/var/run/postgresql'\n"
	n.WriteFile(dir+"/postgresql.conf", sockets+"port = 5432\n")
	n.Pgha("config", "check").Exits(2, "starts the cluster in "+dir+" on port 5432", "echo disabled > "+dir+"/start.conf")
	n.WriteFile(dir+"/postgresql.conf", sockets+"port = 5433\ndata_directory = '"+n.DataDir+"'\n")
	n.Pgha("config", "check").Exits(2, "starts a server on this data")
	n.WriteFile(dir+"/start.conf", "sometimes\n")
	n.Pgha("config", "check").Succeeds("cannot tell whether postgresql.service")
	n.WriteFile(dir+"/start.conf", "disabled\n")
	n.Pgha("config", "check").Succeeds()
}
