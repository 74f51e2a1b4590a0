package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pgha/pgha/config"
)

const (
	loopback = "127.0.0.1"

	// patience bounds each step. It is generous, for a slow or busy machine.
	patience     = 90 * time.Second
	pollInterval = 100 * time.Millisecond
	logTailLines = 20
)

const nodeFile = `name = %q
cluster = "demo"
advertise = %q
state_dir = "state"
secret_file = "../secret"

[postgres]
data_dir = "data"
port = %d
socket_dir = "."
superuser_password_file = "../password"

[api]
listen = "127.0.0.1:%d"

[bootstrap]
synchronous_mode = %t

[bootstrap.postgresql]
pg_hba = ["host all all 127.0.0.1/32 scram-sha-256"]
`

type cluster struct {
	dir   folder
	nodes []*node
	sudo  bool // started through sudo, so the user's own shell cannot enter dir
}

// newCluster writes the files of three nodes, and starts nothing.
func newCluster(o Options) (*cluster, error) {
	clearEnvironment()
	// Killed servers become our children, so that we can reap them. Where init
	// does not, as in many containers, a zombie's pid would block the restart.
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return nil, fmt.Errorf("become a subreaper: %w", err)
	}
	c := &cluster{sudo: os.Geteuid() == 0 && os.Getenv("SUDO_USER") != ""}
	var err error
	if c.dir, err = createFolder(); err != nil {
		return nil, err
	}
	if err := c.writeFiles(o); err != nil {
		return nil, errors.Join(err, c.dir.destroy())
	}
	return c, nil
}

// clearEnvironment keeps the demo away from any real cluster that the user's
// PG* and PGHA_* variables point at.
func clearEnvironment() {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "PG") {
			_ = os.Unsetenv(name)
		}
	}
}

func (c *cluster) writeFiles(o Options) error {
	names := []string{"n1", "n2", "n3"}
	ports, err := freePorts(3 * len(names))
	if err != nil {
		return err
	}
	password := config.NewSecret()
	files := map[string]string{
		c.dir.path("secret"):   config.NewSecret() + "\n",
		c.dir.path("password"): password + "\n",
		c.dir.path("pgpass"):   loopback + ":*:*:postgres:" + password + "\n",
	}
	for i, name := range names {
		n := &node{name: name, dir: c.dir, clusterPort: ports[3*i], postgresPort: ports[3*i+1], password: password, detached: o.Keep}
		if err := os.Mkdir(n.path(), 0o700); err != nil {
			return err
		}
		files[n.configFile()] = fmt.Sprintf(nodeFile, name, n.address(), n.postgresPort, ports[3*i+2], o.Synchronous)
		c.nodes = append(c.nodes, n)
	}
	for path, text := range files {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			return err
		}
	}
	return nil
}

// freePorts finds ports that are free for TCP and UDP. They lie below Linux's
// ephemeral range, or a client socket could take one while its node is down.
func freePorts(count int) ([]int, error) {
	const low, span = 20000, 12000
	var ports []int
	start := rand.IntN(span)
	for i := range span {
		if port := low + (start+i)%span; isFree(port) {
			ports = append(ports, port)
		}
		if len(ports) == count {
			return ports, nil
		}
	}
	return nil, fmt.Errorf("cannot listen on %s at any port from %d to %d; check that the loopback interface is up", loopback, low, low+span-1)
}

func isFree(port int) bool {
	address := net.JoinHostPort(loopback, strconv.Itoa(port))
	tcp, err := net.Listen("tcp", address)
	if err != nil {
		return false
	}
	defer func() { _ = tcp.Close() }()
	udp, err := net.ListenPacket("udp", address)
	return err == nil && udp.Close() == nil
}

// await polls until check passes. It gives up at once if an agent has died.
func (c *cluster) await(ctx context.Context, what string, check func(context.Context) error) error {
	deadline := time.Now().Add(patience)
	for {
		err := check(ctx)
		if err == nil {
			return nil
		}
		for _, n := range c.nodes {
			if n.agentDied() {
				return fmt.Errorf("the agent of %s exited while waiting for %s; its log is above", n.name, what)
			}
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("waited %s for %s: %w", patience, what, err)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pollInterval):
		}
	}
}

func (c *cluster) printLogs(out io.Writer) {
	for _, n := range c.nodes {
		for _, path := range n.logs() {
			text, err := os.ReadFile(path)
			if err != nil || len(text) == 0 {
				continue
			}
			lines := strings.Split(strings.TrimSpace(string(text)), "\n")
			say(out, "\nThe end of %s:\n%s", path, indent(strings.Join(lines[max(0, len(lines)-logTailLines):], "\n")))
		}
	}
}
