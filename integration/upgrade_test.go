package integration

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

// upgradeByHand replaces a stopped server's data with what pg_upgrade makes of
// it. The version stays the same, but the system identifier is new.
func upgradeByHand(t *testing.T, c *lab.Cluster, n *lab.Node) {
	t.Helper()
	upgraded := n.DataDir + ".new"
	n.Tool("initdb", "--no-sync", "--data-checksums", "-U", "postgres", "-E", "UTF8", "--locale=C.UTF-8", "-D", upgraded).Succeeds()
	n.Tool("pg_upgrade", "-U", "postgres", "-b", c.BinDir(), "-B", c.BinDir(), "-d", n.DataDir, "-D", upgraded).Succeeds()
	for _, path := range glob(t, n.DataDir+"/*.conf") {
		n.WriteFile(filepath.Join(upgraded, filepath.Base(path)), n.ReadFile(path))
	}
	must(t, os.Rename(n.DataDir, n.DataDir+".old"))
	must(t, os.Rename(upgraded, n.DataDir))
}

func TestUpgradeByHandInPauseIsAdoptedOnResume(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1})
	n1, n2, _ := trio(c)
	createNotes(n1)
	n1.Pgha("pause").Succeeds()
	stopByHand(n1)
	stopByHand(n2)

	upgradeByHand(t, c, n1)

	n1.WaitStatus("the new data is noticed", func(s lab.Status) bool {
		return s.Member(n1).State == "stopped" && s.Warns("n1 has another database")
	})
	n1.Pgha("resume").Exits(1, "n1")
	startByHand(n1)
	n1.WaitStatus("n1 is up", func(s lab.Status) bool { return s.Member(n1).State == "running" })
	n1.Pgha("resume").Succeeds()

	expect(t, "primary", c.WaitPrimary(), n1)
	waitReason(n1, n2, "pgha reinit")
	n1.Pgha("reinit", "n2", "--yes").Succeeds()
	checkRejoined(t, c, n1)
}
