package integration

import (
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

// demo runs on a host of its own, so that all its processes can be found.
func demo(n *lab.Node, tmp string, root bool, args ...string) lab.Result {
	return n.Run(lab.Command{Args: append([]string{n.Binary, "demo"}, args...), Env: []string{"TMPDIR=" + tmp}, Root: root})
}

func TestDemoAsRootFailsOverAndCleansUp(t *testing.T) {
	t.Parallel()
	tmp, n := lab.TempDir(t), loneHost(t)

	demo(n, tmp, true).Succeeds("primary", "streaming")

	n.WaitNoProcesses()
	expect(t, "files left behind", len(glob(t, tmp+"/*")), 0)
}

func TestDemoKeepsItsClusterUntilStopped(t *testing.T) {
	t.Parallel()
	tmp, n := lab.TempDir(t), loneHost(t)

	result := demo(n, tmp, false, "--keep").Succeeds()

	dirs := glob(t, tmp+"/*")
	if len(dirs) != 1 {
		t.Fatalf("want one folder, got %q", dirs)
	}
	result.Succeeds("--stop " + dirs[0])
	configs := glob(t, dirs[0]+"/*/pgha.toml")
	expect(t, "node files", len(configs), 3)
	for _, config := range configs {
		n.Pgha("status", "--config", config).Succeeds("primary", "streaming")
	}

	demo(n, tmp, false, "--stop", dirs[0]).Succeeds()
	n.WaitNoProcesses()
	expect(t, "files left behind", len(glob(t, tmp+"/*")), 0)
}
