package integration

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

// repository is pgBackRest's, for hosts whose data directories differ.
type repository struct{ dir, command string }

func newRepository(t *testing.T) repository {
	r := repository{dir: lab.TempDir(t)}
	must(t, os.WriteFile(r.dir+"/conf", fmt.Appendf(nil,
		"[global]\nrepo1-path=%[1]s/repo\nlock-path=%[1]s/lock\nspool-path=%[1]s/spool\nlog-level-file=off\nstart-fast=y\ncompress-type=lz4\nrepo1-bundle=y\n", r.dir), 0o644))
	r.command = lab.Tool(t, "pgbackrest") + " --config=" + r.dir + "/conf --stanza=main"
	return r
}

// parameters archive unless there is a file named hold beside the data directory.
func (r repository) parameters() lab.Table {
	return lab.Table{
		"archive_mode":    "on",
		"archive_command": `test ! -e ../hold && ` + r.command + ` --pg1-path="$PWD" archive-push %p`,
		"restore_command": r.command + ` --pg1-path="$PWD" archive-get %f "%p"`,
	}
}

func (r repository) restore() string { return r.command + " --pg1-path={data_dir} restore" }

func (r repository) backUp(n *lab.Node) {
	for _, action := range []string{"stanza-create", "backup"} {
		n.Run(lab.Command{Args: append(strings.Fields(r.command), "--pg1-path="+n.DataDir, "--pg1-socket-path="+n.SocketDir, action)}).Succeeds()
	}
}

func waitArchived(primary *lab.Node) {
	fillSegments(primary, 1)
	primary.WaitSQL("SELECT count(*) = 0 FROM pg_ls_archive_statusdir() WHERE name ~ 'ready$'")
}

func TestArchiveHasNoGapAfterAFailoverAndFoundsACluster(t *testing.T) {
	t.Parallel()
	r := newRepository(t)
	c := lab.Start(t, lab.Options{SmallSegments: true, Settings: lab.Table{"synchronous_mode": true}, Parameters: r.parameters()})
	n1, n2, n3 := trio(c)
	createNotes(n1)
	n1.SQL("ALTER SYSTEM SET archive_command = $$" + r.parameters()["archive_command"].(string) + "$$")
	r.backUp(n1)
	for _, n := range []*lab.Node{n2, n3} {
		n.WaitSQL("SELECT count(*) = 1 FROM pg_replication_slots WHERE slot_name = 'pgha_archive'")
	}
	n1.WriteFile(n1.DataDir+"/../hold", "")
	addNote(n1, "unarchived")
	fillSegments(n1, 3)
	n1.WaitReplayed()

	n1.PowerOff()
	primary := c.WaitPrimary(n2, n3)
	addNote(primary, "wanted")
	until := primary.SQL(`SELECT to_char(clock_timestamp() AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.USZ')`)
	addNote(primary, "mistake")
	expect(t, "the event tells of it", strings.Contains(primary.WaitEvent("archive", primary).Message, "that the last primary had not"), true)
	waitArchived(primary)

	restored := lab.New(t, lab.Options{Nodes: 1, Parameters: lab.Table{"restore_command": r.parameters()["restore_command"]}}).Nodes[0]
	restored.StartAgent()
	restored.Pgha("init", "--restore", r.restore(), "--until", "2100-01-01T00:00:00Z").Exits(1, "recovery ended before configured recovery target")
	restored.Pgha("init", "--restore", r.restore(), "--until", until).Succeeds("takes writes")
	expect(t, "the restored notes", notes(restored), "shared unarchived wanted")
	addNote(restored, "new")
	expect(t, "how it archives", restored.SQL("SELECT current_setting('archive_mode') || count(*) FROM pg_file_settings WHERE applied AND setting ~ 'archive-push'"), "off0")
	expect(t, "its restore_command", restored.SQL("SHOW restore_command"), r.parameters()["restore_command"].(string))
}

func TestCloneCommandsComeFirstAndNeedNoPrimary(t *testing.T) {
	t.Parallel()
	r := newRepository(t)
	c := lab.New(t, lab.Options{Parameters: r.parameters(), Tables: func(n *lab.Node) map[string]lab.Table {
		commands := []string{"sh -c 'touch $0/rubbish; echo no luck; false' {data_dir}", lab.Tool(t, "true")}
		if n.Name == "n3" {
			commands = append(commands, r.restore())
		}
		return map[string]lab.Table{"clone": {"commands": commands}}
	}})
	n1, n2, n3 := trio(c)
	c.Form(n1, n2)

	n1.WaitStatus("n2 fell back", func(lab.Status) bool { return len(n1.Events("clone", n2)) == 3 })
	n1.Pgha("events").Succeeds("as sh exited with status 1", "no luck", "left no database", "n2 cloned the data of n1")
	expect(t, "rubbish", len(glob(t, n2.DataDir+"/rubbish")), 0)
	n1.SQL("CREATE TABLE notes AS SELECT 'backed up' AS note")
	r.backUp(n1)
	addNote(n1, "archived")
	waitArchived(n1)

	n1.Pgha("pause").Succeeds()
	n1.Tool("pg_ctl", "stop", "-D", n1.DataDir).Succeeds()
	n3.StartAgent()
	n3.Pgha("join", n1.Addr, "--no-wait").Succeeds()
	n3.WaitSQL("SELECT count(*) = 2 FROM notes")

	n1.Pgha("resume").Succeeds()
	c.WaitHealthy()
	n1.Pgha("events").Succeeds("n3 restored a copy with")
	expect(t, "its restore_command", n3.SQL("SHOW restore_command"), n1.SQL("SHOW restore_command"))
}

func TestRewindFetchesWhatItMissesFromTheArchive(t *testing.T) {
	t.Parallel()
	r := newRepository(t)
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1, SmallSegments: true, Parameters: r.parameters()})
	n1, n2 := c.Nodes[0], c.Nodes[1]
	createNotes(n1)
	r.backUp(n1)
	n1.SQL("CHECKPOINT")
	needed := n1.SQL("SELECT redo_wal_file FROM pg_control_checkpoint()")
	fillSegments(n1, 2)
	waitArchived(n1)
	n1.WaitReplayed()
	c.BlockPort(lab.PostgresPort, n1)
	addNote(n1, "forked")
	// Its crash recovery must not need that file too.
	n1.SQL("CHECKPOINT")
	n1.PowerOff()
	c.WaitPrimary(n2)
	c.Heal()

	n1.Boot()
	n1.Remove(n1.DataDir + "/pg_wal/" + needed)
	n1.StartAgent()

	n1.WaitStreaming(n2)
	n2.WaitEvent("rewind", n1)
	expect(t, "notes", notes(n1), "shared")
}
