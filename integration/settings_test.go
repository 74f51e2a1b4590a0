package integration

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"math/big"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

func TestSettingsChangeOnEveryMemberWithoutARestart(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, n3 := trio(c)
	load := c.StartLoad(n1)
	inForce := func(name, want string) {
		t.Helper()
		for _, n := range c.Nodes {
			expect(t, name+" on "+n.Name, n.SQL("SHOW "+name), want)
		}
	}

	set(n2, "postgresql.parameters.work_mem=7MB", "ttl=4s")
	inForce("work_mem", "7MB")
	n3.Pgha("config", "set", "postgresql.parameters.work_mem=7MB").Succeeds("unchanged")

	file := filepath.Join(n3.SocketDir, "settings.toml")
	n3.WriteFile(file, "check_timeline = false\n[postgresql.parameters]\nlock_timeout = \"9s\"\n")
	n3.Pgha("config", "apply", file).Succeeds()
	inForce("lock_timeout", "9s")
	var shown struct {
		TTL           string `json:"ttl"`
		CheckTimeline any    `json:"check_timeline"`
		PostgreSQL    struct{ Parameters map[string]any }
	}
	must(t, json.Unmarshal([]byte(n1.Pgha("config", "show", "--format", "json").Succeeds().Stdout), &shown))
	expect(t, "ttl", shown.TTL, "4s")
	expect(t, "check_timeline", shown.CheckTimeline, any(false))
	expect(t, "work_mem", shown.PostgreSQL.Parameters["work_mem"], any("7MB"))

	// What is shown can be applied again.
	n3.WriteFile(file, n1.Pgha("config", "show").Succeeds("work_mem").Stdout)
	n3.Pgha("config", "apply", file).Succeeds("unchanged")

	n1.Pgha("config", "unset", "postgresql.parameters.work_mem").Succeeds()
	inForce("work_mem", "4MB")
	n1.Pgha("config", "unset", "postgresql.parameters.work_mem").Succeeds("unchanged")

	// Changes made on several members at once all land.
	var commands []*lab.Process
	for _, n := range c.Nodes {
		commands = append(commands, n.BeginPgha("config", "set", "postgresql.parameters.lab."+n.Name+"=on"))
	}
	for _, command := range commands {
		command.Wait().Succeeds()
	}
	n1.Pgha("config", "show").Succeeds("lab.n1", "lab.n2", "lab.n3")
	load.Finish()
	load.CheckNoDrops(c.Nodes...)
}

func TestBadSettingsAreRefusedBeforeTheyAreCommitted(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 1, Witnesses: 1})
	n1, witness := c.Nodes[0], c.Nodes[1]
	before := n1.Pgha("config", "show").Succeeds().Stdout

	for _, bad := range []struct {
		assignment string
		code       int
		phrase     string
	}{
		{"synchronus_mode=on", 2, "synchronous_mode"},
		{"synchronous_mode=sometimes", 2, "synchronous_mode"},
		{"ttl=1ms", 2, "ttl"},
		{"ttl", 2, "="},
		{"postgresql.parameters.port=5433", 2, "port"},
		{"postgresql.parameters.work_men=8MB", 1, "work_men"},
		{"postgresql.parameters.max_connections=0", 1, "max_connections"},
		{"postgresql.parameters.shared_preload_libraries=no_such_library", 1, "no_such_library"},
		{"postgresql.parameters.shared_buffers=7TB", 1, "shared_buffers"},
	} {
		// The good change beside it must not be committed either.
		n1.Pgha("config", "set", "check_timeline=false", bad.assignment).Exits(bad.code, bad.phrase)
	}
	// A witness has no server of its own to ask.
	witness.Pgha("config", "set", "postgresql.parameters.work_men=8MB").Exits(1, "work_men")

	expect(t, "settings", n1.Pgha("config", "show").Succeeds().Stdout, before)
}

func TestServerThatCannotStartOnANewValueFallsBackAndSaysSo(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1})
	n1, n2, witness := trio(c)
	createNotes(n1)
	// Only a start looks the group up.
	set(n1, "postgresql.parameters.unix_socket_group=no_such_group")

	for _, n := range []*lab.Node{n2, n1} {
		// The restart may count as done or as failed, but the server must come back.
		n.Pgha("restart", "--yes")
		witness.WaitStatus(n.Name+" has fallen back", func(s lab.Status) bool { return s.Warns(n.Name, "last good") })
		waitParameter("unix_socket_group", "", n)
	}
	primary := c.WaitPrimary()

	primary.Pgha("config", "unset", "postgresql.parameters.unix_socket_group").Succeeds()
	witness.WaitStatus("the warnings are gone", func(s lab.Status) bool { return !s.Warns("last good") })
	checkRejoined(t, c, primary)
}

func TestReloadAndHangUpApplyTheOperatorsOwnLines(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2})
	n1, n2 := c.Nodes[0], c.Nodes[1]
	path := filepath.Join(n2.DataDir, "postgresql.conf")
	agent, postmaster := n2.AgentPID(), n2.PostmasterPID()

	for value, reload := range map[string]func(){
		"5MB": func() { n2.Pgha("reload").Succeeds() },
		"6MB": func() { n1.Pgha("reload", "n2").Succeeds() },
		"7MB": func() { n2.Signal(syscall.SIGHUP, agent) },
	} {
		// At the top and in place of the last one, so that pgha has nothing to tidy and reload for.
		first, rest, _ := strings.Cut(n2.ReadFile(path), "\n")
		n2.WriteFile(path, first+"\nwork_mem = "+value+"\n"+regexp.MustCompile(`(?m)^work_mem = .*\n`).ReplaceAllString(rest, ""))
		reload()
		waitParameter("work_mem", value, n2)
	}

	expect(t, "agent", n2.AgentPID(), agent)
	expect(t, "postmaster", n2.PostmasterPID(), postmaster)
}

func TestSettingsAreCheckedAgainstTheOperatorsOwnFiles(t *testing.T) {
	t.Parallel()
	n := lab.Start(t, lab.Options{Nodes: 1}).Nodes[0]
	n.Pgha("config", "set", "postgresql.parameters.ssl=on").Exits(1, "server.crt")

	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(nil, template, template, public, private)
	must(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	for name, block := range map[string]*pem.Block{"server.crt": {Type: "CERTIFICATE", Bytes: certificate}, "server.key": {Type: "PRIVATE KEY", Bytes: key}} {
		n.WriteFile(filepath.Join(n.DataDir, name), string(pem.EncodeToMemory(block)))
		must(t, os.Chmod(filepath.Join(n.DataDir, name), 0o600))
	}

	set(n, "postgresql.parameters.ssl=on")
	waitParameter("ssl", "on", n)
}
