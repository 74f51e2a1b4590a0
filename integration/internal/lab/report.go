package lab

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	raceMark  = "DATA RACE"
	tailLines = 40
)

func (n *Node) agentLogFile() string { return filepath.Join(n.dir, "agent.log") }

// AgentLog returns all that the host's agents have printed, across boots.
func (n *Node) AgentLog() string {
	content, _ := os.ReadFile(n.agentLogFile()) // Absent until an agent has run.
	return string(content)
}

// WaitLogged waits until the agents have logged a phrase so many times. The log trails what it tells of.
func (n *Node) WaitLogged(phrase string, times int) {
	n.c.t.Helper()
	n.c.Eventually(fmt.Sprintf("%s has logged %q %d times", n, phrase, times), func() error {
		if count := strings.Count(n.AgentLog(), phrase); count < times {
			return fmt.Errorf("it has %d times", count)
		}
		return nil
	})
}

// ServerLog returns PostgreSQL's log.
func (n *Node) ServerLog() string {
	if n.ns == nil {
		return n.lastServerLog
	}
	content, _ := os.ReadFile(filepath.Join(n.StateDir, "postgresql.log")) // Absent until a server has run.
	return string(content)
}

// AgentLogSize grows with every line that an agent of the host prints.
func (n *Node) AgentLogSize() int64 {
	info, err := os.Stat(n.agentLogFile())
	if err != nil {
		return 0
	}
	return info.Size()
}

func (n *Node) wholeServerLog() string {
	if n.ns == nil {
		return n.serverHistory
	}
	log := n.ServerLog()
	return n.serverHistory + log[min(n.logAtBoot, len(log)):]
}

func (n *Node) logs() map[string]string {
	return map[string]string{"agent.log": n.AgentLog(), "postgresql.log": n.wholeServerLog()}
}

func (n *Node) checkRaces() {
	for name, log := range n.logs() {
		if at := strings.Index(log, raceMark); at >= 0 {
			race, _, _ := strings.Cut(log[at:], "\n==================")
			n.c.t.Errorf("%s of %s: %s", name, n, race)
		}
	}
}

// report prints what is needed to understand a failure.
func (c *Cluster) report() {
	for _, n := range c.Nodes {
		c.t.Logf("===== %s (%s): agent log\n%s", n, n.Addr, tail(n.AgentLog()))
		if !n.Witness {
			c.t.Logf("===== %s: PostgreSQL log\n%s", n, tail(n.wholeServerLog()))
		}
		if n.AgentRuns() {
			status, _ := n.Begin(Command{Args: []string{n.Binary, "status"}}).waitFor(10 * time.Second)
			c.t.Logf("===== %s", status)
		}
		if dir := os.Getenv("PGHA_TEST_LOGS"); dir != "" {
			if err := n.saveLogs(filepath.Join(dir, c.t.Name())); err != nil {
				c.t.Logf("save the logs: %v", err)
			}
		}
	}
}

func (n *Node) saveLogs(dir string) error {
	errs := []error{os.MkdirAll(dir, 0o755)}
	for name, log := range n.logs() {
		errs = append(errs, os.WriteFile(filepath.Join(dir, n.Name+"-"+name), []byte(log), 0o644))
	}
	return errors.Join(errs...)
}

// tail leaves out the refusals that reconnecting writers cause by the hundred.
func tail(log string) string {
	lines := slices.DeleteFunc(slices.Collect(strings.Lines(log)), func(line string) bool {
		return strings.Contains(line, "FATAL:  the database system is")
	})
	return strings.Join(lines[max(0, len(lines)-tailLines):], "")
}
