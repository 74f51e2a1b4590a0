package integration

import (
	"os"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

func TestEmptiedDataDirectoryIsClonedOnlyOnRequest(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, n3 := trio(c)
	createNotes(n1)
	n3.PowerOff()
	n3.Boot()
	for _, path := range glob(t, n3.DataDir+"/*") {
		must(t, os.RemoveAll(path))
	}

	n3.StartAgent()
	waitReason(n1, n3, "pgha reinit")
	c.Throughout(lab.DefaultTTL, "the server stays down", isDown(n3))
	expect(t, "files in the data directory", len(glob(t, n3.DataDir+"/*")), 0)

	n2.Pgha("reinit", "n1", "--yes").Exits(1, "primary")
	n2.Pgha("reinit", "n3", "--yes").Succeeds()
	expect(t, "primary", c.WaitHealthy(), n1)
	expect(t, "notes", notes(n3), "shared")
}

func TestCloneInterruptedByPowerLossIsRedone(t *testing.T) {
	t.Parallel()
	c := lab.New(t, lab.Options{})
	n1, n2, n3 := trio(c)
	c.Form(n1, n2)
	n1.SQL("CREATE TABLE numbers AS SELECT generate_series(1, 100000)")
	c.Throttle(n3)
	n3.StartAgent()
	n3.Begin(lab.Command{Args: []string{n3.Binary, "join", n1.Addr}})
	n1.WaitStatus("n3 is cloning", func(s lab.Status) bool { return s.Member(n3).State == "cloning" })
	n1.WaitSQL("SELECT count(*) > 0 FROM pg_stat_progress_basebackup WHERE backup_streamed > 5e6")

	n3.PowerOff()
	c.Heal()
	n3.PowerOn()

	c.WaitHealthy()
	c.WaitEqual("numbers")
	n1.WaitEvent("clone", n3)
}
