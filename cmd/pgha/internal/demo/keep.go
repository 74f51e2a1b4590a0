package demo

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
)

// printCommands tells the user what to try on a cluster that was kept.
func (c *cluster) printCommands(out io.Writer) {
	pgha, psql := shellQuote(c.userBinary()), shellQuote(findPsql())
	if c.sudo {
		pgha, psql = "sudo "+pgha, "sudo "+psql
	}
	var hosts, ports []string
	for _, n := range c.nodes {
		hosts, ports = append(hosts, loopback), append(ports, strconv.Itoa(n.postgresPort))
	}
	dsn := fmt.Sprintf("host=%s port=%s user=postgres dbname=postgres passfile=%s target_session_attrs=read-write",
		strings.Join(hosts, ","), strings.Join(ports, ","), c.dir.path("pgpass"))
	file := c.nodes[0].configFile()

	say(out, "The cluster is still running. Try:")
	say(out, "  %s status --config %s", pgha, file)
	say(out, "  %s events --config %s", pgha, file)
	say(out, "  %s %s", psql, shellQuote(dsn))
	say(out, "To stop it and remove its files:")
	say(out, "  %s demo --stop %s", pgha, c.dir)
}

// userBinary prefers the binary that the user started: root should not be told
// to run a copy that the user nobody can replace. `go run` deletes its binary.
func (c *cluster) userBinary() string {
	self, err := os.Executable()
	if err != nil || strings.Contains(self, "/go-build") {
		return c.dir.binary()
	}
	return self
}

func findPsql() string {
	if _, err := exec.LookPath("psql"); err != nil {
		for _, pattern := range []string{"/usr/lib/postgresql/*/bin/psql", "/usr/pgsql-*/bin/psql"} {
			if found, _ := filepath.Glob(pattern); len(found) > 0 {
				return found[len(found)-1]
			}
		}
	}
	return "psql"
}

func shellQuote(s string) string {
	if plainPath.MatchString(s) {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}
