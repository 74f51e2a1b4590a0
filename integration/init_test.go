package integration

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgha/pgha/integration/internal/lab"
)

func TestSingleNodeIsCreatedWithChecksumsAndAPasswordAndSurvivesPowerLoss(t *testing.T) {
	t.Parallel()
	c := lab.New(t, lab.Options{Nodes: 1, Password: true, Parameters: lab.Table{"work_mem": "5MB"}})
	n := c.Nodes[0]

	c.Form(n)

	// No waiting: init returns when the server takes writes.
	createNotes(n)
	expect(t, "data_checksums", n.SQL("SHOW data_checksums"), "on")
	expect(t, "work_mem", n.SQL("SHOW work_mem"), "5MB")
	_, err := n.Connect(t.Context(), "wrong")
	if refusal, ok := errors.AsType[*pgconn.PgError](err); !ok || refusal.Code != "28P01" {
		t.Errorf("a wrong password gives %v", err)
	}
	shown := n.AgentLog() + n.ServerLog() + n.Pgha("status", "--format", "json").Succeeds().Output()
	// Only the password's start is sought, since quoting would alter the rest.
	password, _, _ := strings.Cut(lab.Password, "'")
	expect(t, "the password is shown", strings.Contains(shown, password), false)
	expect(t, "the secret is shown", strings.Contains(shown, strings.TrimSpace(n.ReadFile(n.SecretFile))), false)

	n.PowerOff()
	n.PowerOn()
	c.WaitPrimary()
	expect(t, "notes", notes(n), "shared")
}

func TestInitAdoptsExistingDataAndKeepsTheOperatorsFiles(t *testing.T) {
	t.Parallel()
	c := lab.New(t, lab.Options{Nodes: 2})
	n1, n2 := c.Nodes[0], c.Nodes[1]
	n1.Tool("initdb", "--data-checksums", "-D", n1.DataDir).Succeeds()
	original := map[string]string{}
	for name, line := range map[string]string{
		"postgresql.conf": "work_mem = '7MB'  # tuned by hand\n",
		"pg_hba.conf":     "host reports analyst 192.0.2.0/24 scram-sha-256\n",
		"pg_ident.conf":   "staff alice analyst\n",
	} {
		path := filepath.Join(n1.DataDir, name)
		original[name] = n1.ReadFile(path) + line
		n1.WriteFile(path, original[name])
	}
	startByHand(n1, "-o", "-k "+n1.SocketDir)
	n1.Tool("psql", "-h", n1.SocketDir, "-c", "CREATE TABLE notes AS SELECT 'existing' AS note").Succeeds()
	n1.Tool("pg_ctl", "stop", "-D", n1.DataDir).Succeeds()

	c.Form(n1, n2)
	// A restart must not add pgha's lines a second time.
	n2.PowerOff()
	n2.PowerOn()
	n2.WaitStreaming(n1)

	for _, n := range c.Nodes {
		expect(t, "notes", notes(n), "existing")
		expect(t, "work_mem", n.SQL("SHOW work_mem"), "7MB")
		added := map[string][]string{}
		for name, before := range original {
			added[name] = addedLines(t, before, n.ReadFile(filepath.Join(n.DataDir, name)))
		}
		includes := added["postgresql.conf"]
		if len(includes) != 2 || !strings.HasPrefix(includes[0], "include") || !strings.HasPrefix(includes[1], "include") {
			t.Errorf("%s: postgresql.conf gained %q, want two includes", n, includes)
		}
	}
}

// addedLines returns what after has beyond before, other than comments and
// blank lines. It fails the test unless every line of before is kept, in order.
func addedLines(t *testing.T, before, after string) (added []string) {
	t.Helper()
	for line := range strings.Lines(after) {
		if rest, kept := strings.CutPrefix(before, line); kept {
			before = rest
		} else if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			added = append(added, line)
		}
	}
	if lost, _, _ := strings.Cut(before, "\n"); before != "" {
		t.Errorf("the operator's line %q is gone", lost)
	}
	return added
}

func TestInitIsRepeatedAfterARefusedParameter(t *testing.T) {
	t.Parallel()
	c := lab.New(t, lab.Options{Nodes: 1, Parameters: lab.Table{"work_meme": "8MB"}})
	n := c.Nodes[0]
	n.StartAgent()
	n.Pgha("init").Exits(1, "work_meme")

	stopAgent(t, n)
	n.EditConfig("work_meme", "work_mem")
	c.Form(n)
	expect(t, "work_mem", n.SQL("SHOW work_mem"), "8MB")
}
