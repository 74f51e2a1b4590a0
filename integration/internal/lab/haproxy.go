package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// StartHAProxy runs HAProxy where the test's clients are, and returns its
// address. The configuration has * for that, and 192.0.2.11 and up for the hosts.
func (c *Cluster) StartHAProxy(configuration string) (address string) {
	t := c.t
	t.Helper()
	address = c.network.addr(clientIndex)
	pairs := []string{"bind *:", "bind " + address + ":"}
	for i, n := range c.Nodes {
		pairs = append(pairs, fmt.Sprintf("192.0.2.%d:", 11+i), n.Addr+":")
	}
	path := filepath.Join(c.dir, "haproxy.cfg")
	must(t, os.WriteFile(path, []byte(strings.NewReplacer(pairs...).Replace(configuration)), 0o644))
	var output strings.Builder
	cmd := exec.Command(Tool(t, "haproxy"), "-db", "-f", path)
	cmd.Stdout, cmd.Stderr = &output, &output
	must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // It may have refused its configuration.
		_ = cmd.Wait()
		if t.Failed() {
			t.Logf("haproxy:\n%s", &output)
		}
	})
	return address
}
