//go:build fixture

package integration

import (
	"archive/zip"
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

// TestMakeFixture adds a state_dir to those that ha/agent's tests open.
func TestMakeFixture(t *testing.T) {
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1, Settings: synchronous()})
	n1, n2 := c.Nodes[0], c.Nodes[1]
	// Each round is six entries, and a snapshot takes 256.
	for range 45 {
		n2.Pgha("pause").Succeeds()
		n2.Pgha("resume").Succeeds()
	}
	c.Eventually("there is a snapshot", func() error {
		if len(glob(t, filepath.Join(n2.StateDir, "raft", "snapshots", "*[0-9]"))) == 0 {
			return os.ErrNotExist
		}
		return nil
	})
	expect(t, "primary", c.WaitHealthy(), n1)
	n1.PowerOff()
	c.WaitPrimary(n2)
	n2.WaitEvent("failover", n2)
	n2.Pgha("config", "set", "postgresql.parameters.work_mem=5MB").Succeeds()
	n2.PowerOff()
	n2.Boot()

	kept := t.TempDir()
	must(t, os.CopyFS(filepath.Join(kept, "raft"), os.DirFS(filepath.Join(n2.StateDir, "raft"))))
	for _, name := range []string{"node.json", "last-good.json"} {
		must(t, os.WriteFile(filepath.Join(kept, name), []byte(n2.ReadFile(filepath.Join(n2.StateDir, name))), 0o600))
	}
	var packed bytes.Buffer
	archive := zip.NewWriter(&packed)
	must(t, archive.AddFS(os.DirFS(kept)))
	must(t, archive.Close())
	const name = "../ha/agent/testdata/state_dir-%v.zip"
	path := fmt.Sprintf(name, len(glob(t, fmt.Sprintf(name, "*")))+1)
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, packed.Bytes(), 0o644))
	t.Log("wrote", path)
}
