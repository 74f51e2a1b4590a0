package integration

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

// Every test of durability is only as good as this.
func TestSimulatedPowerLossKeepsOnlySyncedWrites(t *testing.T) {
	t.Parallel()
	n := lab.New(t, lab.Options{Nodes: 1}).Nodes[0]
	disk := filepath.Dir(n.DataDir)
	synced, unsynced := filepath.Join(disk, "synced"), filepath.Join(disk, "unsynced")
	n.WriteFile(synced, "kept")
	must(t, os.WriteFile(unsynced, []byte("lost"), 0o600))

	n.PowerOff()
	n.Boot()

	if got := n.ReadFile(synced); got != "kept" {
		t.Errorf("the synced file holds %q", got)
	}
	if got, _ := os.ReadFile(unsynced); len(got) > 0 {
		t.Errorf("the unsynced file still holds %q", got)
	}
}
