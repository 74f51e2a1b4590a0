package preflight

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/mattn/go-shellwords"

	"github.com/pgha/pgha/config"
)

// ask is for a tool whose failure means that there is nothing to tell.
func ask(ctx context.Context, name string, args ...string) string {
	output, _ := runTool(ctx, name, args...)
	return string(output)
}

func runTool(ctx context.Context, name string, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir = "/"
	return cmd.Output()
}

// unit holds the properties of a systemd unit.
type unit map[string]string

func readUnit(ctx context.Context, name string) unit {
	u := unit{}
	for line := range strings.Lines(ask(ctx, "systemctl", "show", "--property=User,Environment,AmbientCapabilities", "--", name)) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		u[key] = value
	}
	return u
}

func (u unit) getenv(name, otherwise string) string {
	entries, _ := shellwords.Parse(u["Environment"])
	for _, entry := range entries {
		if value, found := strings.CutPrefix(entry, name+"="); found {
			return value
		}
	}
	return otherwise
}

// Services is what systemd knows of pgha and its competitors.
type Services struct {
	// own is pgha.service, if that runs this node.
	own     unit
	enabled map[string]unit
}

// ReadServices comes before BecomeAgent: without D-Bus, systemd answers only root.
func ReadServices(ctx context.Context, node config.Node) Services {
	s := Services{enabled: map[string]unit{}}
	if u := readUnit(ctx, "pgha.service"); samePath(u.getenv("PGHA_CONFIG", config.DefaultPath), node.Path) {
		s.own = u
	}
	enabled := ask(ctx, "systemctl", "list-unit-files", "--state=enabled", "--type=service", "--no-legend", "postgres*", "patroni*", "repmgr*")
	for line := range strings.Lines(enabled) {
		name, _, _ := strings.Cut(line, " ")
		s.enabled[name] = readUnit(ctx, name)
	}
	return s
}

// debianCluster is a server that postgresql.service looks after.
type debianCluster struct {
	Start     string
	ConfigDir string `json:"configdir"`
	DataDir   string `json:"pgdata"`
	Port      any
}

// competitors finds what else would start a server on this data, or on its port. An old
// primary that something else starts takes writes beside the new one.
func (c *check) competitors() {
	const subject = "other services"
	pg, before := c.node.Postgres, len(c.Findings)

	var clusters []debianCluster
	listing, err := runTool(c.ctx, "pg_lsclusters", "--json")
	if err == nil {
		err = json.Unmarshal(listing, &clusters)
	}
	// One broken cluster hides all the others.
	if err != nil && !errors.Is(err, exec.ErrNotFound) {
		c.add(subject, "", warnf("cannot tell whether postgresql.service starts a server: run `pg_lsclusters`, and mend what makes it fail"))
	}
	for _, other := range clusters {
		fix := fmt.Sprintf("run `echo disabled > %s/start.conf`", other.ConfigDir)
		switch name := other.ConfigDir; {
		case other.Start != "auto":
		case samePath(other.DataDir, pg.DataDir):
			c.add(subject, "", fmt.Errorf("postgresql.service starts a server on this data, as the cluster in %s: %s", name, fix))
		case fmt.Sprint(other.Port) == fmt.Sprint(pg.Port):
			c.add(subject, "", fmt.Errorf("postgresql.service starts the cluster in %s on port %d: set another postgres.port, or stop that server and %s", name, pg.Port, fix))
		}
	}

	for _, name := range slices.Sorted(maps.Keys(c.services.enabled)) {
		dataDir := c.services.enabled[name].getenv("PGDATA", "")
		switch debians := slices.Contains([]string{"postgresql.service", "postgresql@.service"}, name); {
		case dataDir != "" && samePath(dataDir, pg.DataDir):
			c.add(subject, "", fmt.Errorf("%s starts a server on this data: run `systemctl disable %[1]s`", name))
		case dataDir != "" || !debians:
			c.add(subject, "", warnf("%s is enabled: unless it has other data and another port, run `systemctl disable %[1]s`", name))
		}
	}
	if len(c.Findings) == before {
		c.add(subject, "none is known to start PostgreSQL on this data or port", nil)
	}
}

func samePath(a, b string) bool {
	resolve := func(path string) string {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			return resolved
		}
		return filepath.Clean(path)
	}
	return resolve(a) == resolve(b)
}
