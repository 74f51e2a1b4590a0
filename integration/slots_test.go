package integration

import (
	"fmt"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

const memberSlots = `pg_replication_slots WHERE slot_name LIKE 'pgha\_%' AND slot_type = 'physical'`

// currentSegmentGone returns a query that is true once the primary's present WAL file is gone.
func currentSegmentGone(primary *lab.Node) string {
	name := primary.SQL("SELECT pg_walfile_name(pg_current_wal_lsn())")
	return "SELECT count(*) = 0 FROM pg_ls_waldir() WHERE name = '" + name + "'"
}

func TestSlotsExistAndAdvanceOnEveryDataMember(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Witnesses: 1})
	n1, n2, n3 := trio(c)
	lsn := n1.SQL("SELECT pg_current_wal_lsn()")

	fillSegments(n1, 1)
	checkpoint(n1, n2, n3)

	for _, n := range []*lab.Node{n1, n2, n3} {
		n.WaitSQL("SELECT count(*) = 2 AND every(coalesce(restart_lsn > '" + lsn + "', false)) FROM " + memberSlots)
		n.WaitSQL("SELECT current_setting('max_slot_wal_keep_size') <> '-1'")
	}
}

func TestStandbyAwayDuringAFailoverResumesWithoutAClone(t *testing.T) {
	t.Parallel()
	// The witnesses keep a quorum while two data nodes are off.
	c := lab.Start(t, lab.Options{Witnesses: 2, Parameters: lab.Table{"wal_keep_size": "0"}})
	n1, n2, n3 := trio(c)
	createNotes(n1)
	n2.WaitSQL("SELECT count(restart_lsn) = 2 FROM " + memberSlots)
	n3.PowerOff()
	addNote(n1, "missed")
	fillSegments(n1, 3)
	checkpoint(n1, n2)

	n1.PowerOff()
	c.WaitPrimary(n2)
	fillSegments(n2, 1)
	checkpoint(n2)
	n3.PowerOn()

	n3.WaitStreaming(n2)
	c.WaitEqual("notes", n2, n3)
	expect(t, "data directories set aside", len(glob(t, n3.DataDir+".aside-*")), 0)
}

func TestDeadMemberCannotRetainWALBeyondTheCap(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1, Parameters: lab.Table{"max_slot_wal_keep_size": "128MB", "wal_keep_size": "0"}})
	n1, n2, _ := trio(c)
	warns := func(s lab.Status) bool { return s.Warns("n2", "max_slot_wal_keep_size") }
	createNotes(n1)
	expect(t, "a warning from the start", warns(n1.Status()), false)
	n2.PowerOff()
	neededWALGone := currentSegmentGone(n1)

	for n1.SQL("SELECT pg_current_wal_lsn() - restart_lsn > pg_size_bytes('100MB') FROM "+memberSlots) == "f" {
		fillSegments(n1, 1)
	}
	n1.WaitStatus("the slot nears the cap", warns)

	fillSegments(n1, 3)
	checkpoint(n1)
	n1.WaitSQL(neededWALGone)
	c.Throughout(lab.DefaultTTL, "the warning stays after the slot is lost", func() error {
		if s := n1.Status(); !warns(s) {
			return fmt.Errorf("the warnings are %q", s.Warnings)
		}
		return nil
	})

	n2.PowerOn()
	waitReason(n1, n2, "pgha reinit")
	n1.Pgha("reinit", "n2", "--yes").Succeeds()
	c.WaitHealthy()
	c.WaitEqual("notes")
	n1.WaitStatus("the warning is gone", func(s lab.Status) bool { return !warns(s) })
}

func TestWithoutSlotsAStandbyCatchesUp(t *testing.T) {
	t.Parallel()
	for _, source := range []string{"wal_keep_size", "restore_command"} {
		t.Run(source, func(t *testing.T) {
			t.Parallel()
			parameters := lab.Table{"wal_keep_size": "256MB"}
			if source == "restore_command" {
				archive := lab.TempDir(t)
				parameters = lab.Table{
					"wal_keep_size":   "0",
					"archive_mode":    "on",
					"archive_command": fmt.Sprintf("cp %%p %[1]s/part && mv %[1]s/part %[1]s/%%f", archive),
					"restore_command": fmt.Sprintf("cp %s/%%f %%p", archive),
				}
			}
			c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1, PostgreSQL: lab.Table{"use_slots": false}, Parameters: parameters})
			n1, n2, _ := trio(c)
			createNotes(n1)
			n2.PowerOff()
			addNote(n1, "missed")
			neededWALGone := currentSegmentGone(n1)
			fillSegments(n1, 3)
			// A segment is kept until it has been archived.
			n1.WaitSQL("SELECT count(*) = 0 FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready'")
			checkpoint(n1)
			expect(t, "only the archive has the WAL", n1.SQL(neededWALGone) == "t", source == "restore_command")

			n2.PowerOn()

			c.WaitHealthy()
			c.WaitEqual("notes")
			expect(t, "slots", n1.SQL("SELECT count(*) FROM pg_replication_slots"), "0")
		})
	}
}
