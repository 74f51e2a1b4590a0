package integration

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

// processNamed returns the id of the host's process that runs a program.
func processNamed(c *lab.Cluster, n *lab.Node, program string) (found int) {
	c.Eventually(program+" runs on "+n.Name, func() error {
		for _, found = range n.Processes() {
			if name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", found)); string(name) == program+"\n" {
				return nil
			}
		}
		return errors.New("it does not")
	})
	return found
}

// plantOwnFiles gives a data directory one of each kind of file that pg_rewind
// cannot replace, and returns their names. Each holds the host's name.
func plantOwnFiles(t *testing.T, n *lab.Node) []string {
	path := func(name string) string { return filepath.Join(n.DataDir, name) }
	outside := filepath.Join(filepath.Dir(n.DataDir), "outside")
	n.Run(lab.Command{Args: []string{"mkdir", outside, path("sealed")}}).Succeeds()
	for _, file := range []string{path("plain.conf"), path("read-only.key"), path("sealed/file"), path("roots.key"), outside + "/file"} {
		n.WriteFile(file, n.Name)
	}
	must(t, errors.Join(
		os.Chmod(path("read-only.key"), 0o400), os.Chmod(path("sealed"), 0o500),
		os.Chown(path("roots.key"), 0, -1), os.Chmod(path("roots.key"), 0o640),
		os.Symlink(outside+"/file", path("linked.crt")), os.Symlink(outside, path("linked")),
	))
	return []string{"plain.conf", "read-only.key", "sealed/file", "roots.key", "linked.crt", "linked/file"}
}

func TestRewindNeedsNoKeptWALAndKeepsTheHostsOwnFiles(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1, TTL: shortTTL, Parameters: lab.Table{"wal_keep_size": "0"}})
	n1, n2, _ := trio(c)
	createNotes(n1)
	n1.SQL("ALTER ROLE pgha_rewind SET statement_timeout = 1; ALTER ROLE pgha_rewind SET idle_session_timeout = 1")
	names := plantOwnFiles(t, n1)
	plantOwnFiles(t, n2)
	load := c.StartLoad(n1)
	// The last common checkpoint is files back, and any later one would remove them.
	fillSegments(n1, 2)
	n1.WaitReplayed()

	fork(c, n1)
	fillSegments(n2, 2)
	checkpoint(n2)
	n1.PowerOn()

	checkRejoined(t, c, n2)
	load.Finish()
	n2.WaitEvent("rewind", n1)
	expect(t, "clones", len(n2.Events("clone", n1)), 0)
	for _, name := range names {
		expect(t, name, n1.ReadFile(filepath.Join(n1.DataDir, name)), n1.Name)
	}
	for name, want := range map[string]string{"read-only.key": "-r--------", "roots.key": "-rw-------", "linked": "Lrwxrwxrwx", "linked.crt": "Lrwxrwxrwx"} {
		info, err := os.Lstat(filepath.Join(n1.DataDir, name))
		must(t, err)
		expect(t, "mode of "+name, info.Mode().String(), want)
	}
}

func TestInterruptedRewindIsNeverStartedButSetAsideAndCloned(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1, TTL: shortTTL})
	old := c.Nodes[0]
	createNotes(old)

	for _, interrupt := range []func(target, source *lab.Node){
		func(target, _ *lab.Node) { target.Signal(syscall.SIGKILL, processNamed(c, target, "pg_rewind")) },
		// The half-rewound copy is then the only other one, and must not be promoted.
		func(_, source *lab.Node) { crash(source) },
	} {
		primary := fork(c, old)
		c.Throttle(old)
		old.PowerOn()
		primary.WaitStatus("the rewind is copying", func(s lab.Status) bool {
			reason := s.Member(old).Reason
			return s.Member(old).State == "rewinding" && (strings.HasSuffix(reason, "copying") || strings.Contains(reason, "% of"))
		})

		interrupt(old, primary)
		c.Heal()

		expect(t, "primary", c.WaitHealthy(), primary)
		c.WaitEqual("notes")
		expect(t, "notes", notes(old), "shared")
		expect(t, "rewinds", len(primary.Events("rewind", old)), 0)
		expect(t, "data directories set aside", len(glob(t, old.DataDir+".aside-*/global/pg_control")), 1)
		expect(t, "saved forks", len(glob(t, old.StateDir+"/forks/*/README")), 1)
		old = primary
	}
}
