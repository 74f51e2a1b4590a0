// Package preflight finds what on a host would keep pgha from working. It changes nothing.
package preflight

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/agent"
	"github.com/pgha/pgha/raftfsm"
)

// Report is the outcome. Scripts read its JSON form, so fields are only ever added.
type Report struct {
	OK        bool   `json:"ok"`
	Name      string `json:"name"`
	Advertise string `json:"advertise"`
	Witness   bool   `json:"witness"`
	// Member is true if state_dir belongs to a cluster, whether or not the agent runs.
	Member bool `json:"member"`
	// HasData is false only if the data directory is known to be empty.
	HasData  bool      `json:"has_data"`
	Findings []Finding `json:"findings"`
}

// Finding is the outcome of one check. Unless it is ok, its message ends with the fix.
type Finding struct {
	Level   string `json:"level"`
	Subject string `json:"subject"`
	Message string `json:"message"`
}

const (
	levelOK   = "ok"
	levelWarn = "warn"
	levelFail = "fail"
)

// warning is a finding that pgha can run with.
type warning struct{ error }

func warnf(format string, args ...any) error { return warning{fmt.Errorf(format, args...)} }

type check struct {
	Report
	ctx      context.Context
	node     config.Node
	services Services
	// state is that of this node's cluster, if it is known.
	state *raftfsm.State
	// running is true if the node's agent answers.
	running bool
}

// Run checks this host as the current user, and the way to the members and to the given addresses.
func Run(ctx context.Context, node config.Node, services Services, addresses []string) Report {
	c := &check{ctx: ctx, node: node, services: services, running: agent.Running(ctx, node.StateDir)}
	c.Member, c.state = agent.Stored(node.StateDir)
	c.Name, c.Advertise, c.Witness = node.Name, node.Advertise, node.Witness
	c.add("node file", fmt.Sprintf("%s, for %s of the cluster %s", node.Path, node.Name, node.Cluster), agent.CheckNodeFile(node))
	if os.Geteuid() == 0 {
		c.add("user", "", warnf("root may do anything: to check permissions, run this as the agent's user"))
	}
	c.kernel()
	secrets, err := config.ReadSecrets(node.SecretFile)
	c.add("secret_file", fmt.Sprintf("%s holds %d", node.SecretFile, len(secrets)), err)
	c.add("state_dir", node.StateDir, usableDir(node.StateDir))
	c.room("state_dir", node.StateDir, stateNeeds)
	c.ports()
	if api := node.API; api.PasswordFile != "" || api.CertFile != "" {
		_, err := api.ReadAccess()
		c.add("api", "its password and certificates can be read", err)
	}
	if !node.Witness {
		c.postgres()
		c.competitors()
		c.hooks()
		c.cloneCommands()
		c.virtualIP()
		c.watchdog()
	}
	c.peers(secrets, addresses)
	c.OK = c.Failures() == 0
	return c.Report
}

func (c *check) add(subject, good string, err error) {
	f := Finding{levelOK, subject, good}
	if _, mild := err.(warning); mild { //nolint:errorlint // a warning that is joined with a failure is a failure
		f.Level, f.Message = levelWarn, err.Error()
	} else if err != nil {
		f.Level, f.Message = levelFail, err.Error()
	}
	c.Findings = append(c.Findings, f)
}

// Failures counts the findings that must be mended.
func (r Report) Failures() (count int) {
	for _, f := range r.Findings {
		if f.Level == levelFail {
			count++
		}
	}
	return count
}

// Print writes one line for each finding.
func (r Report) Print(w io.Writer) {
	labels := map[string]string{levelOK: "ok", levelWarn: "WARN", levelFail: "FAIL"}
	for _, f := range r.Findings {
		fmt.Fprintf(w, "%-5s %s: %s\n", labels[f.Level], f.Subject, f.Message)
	}
}
