package integration

import (
	"encoding/binary"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/pgha/pgha/integration/internal/lab"
)

func loneHost(t *testing.T) *lab.Node {
	t.Helper()
	return lab.New(t, lab.Options{Nodes: 1}).Nodes[0]
}

func TestAgentRefusesToRunAsRoot(t *testing.T) {
	t.Parallel()
	n := loneHost(t)
	n.Run(lab.Command{Args: []string{n.Binary, "run"}, Root: true}).Exits(2, "root")
	expect(t, "state directories left behind", len(glob(t, n.StateDir)), 0)
}

func TestVersionAndUsage(t *testing.T) {
	t.Parallel()
	n := loneHost(t)
	n.Pgha("version").Succeeds("pgha")
	n.Pgha("frobnicate").Exits(2, "frobnicate")
	n.Pgha("status", "--format", "xml").Exits(2, "xml")
	n.Pgha("join").Exits(2)
}

func TestGeneratedSecretsDifferAndAreAccepted(t *testing.T) {
	t.Parallel()
	n := loneHost(t)
	secret := n.Pgha("secret").Succeeds().Stdout
	expect(t, "two secrets are equal", n.Pgha("secret").Succeeds().Stdout == secret, false)
	n.WriteFile(n.SecretFile, secret)
	n.Pgha("config", "check").Succeeds()
}

func TestBadNodeFileIsRefusedWithTheCause(t *testing.T) {
	t.Parallel()
	n := loneHost(t)
	good := n.ReadFile(n.ConfigFile)
	for _, test := range []struct {
		content string
		phrases []string
	}{
		{strings.Repeat("\n", 76) + "advertize = \"x\"\n" + good, []string{"77", "advertize", "advertise"}},
		{strings.Replace(good, "data_dir", "#data_dir", 1), []string{"data_dir"}},
		{strings.Replace(good, `ttl = "3s"`, `ttl = "100ms"`, 1), []string{"ttl"}},
		{good + "[unclosed\n", []string{n.ConfigFile}},
	} {
		n.WriteFile(n.ConfigFile, test.content)
		n.Pgha("run").Exits(2, test.phrases...)
		n.Pgha("config", "check").Fails(test.phrases...)
	}
	n.Pgha("run", "--config", n.ConfigFile+".missing").Exits(2, n.ConfigFile+".missing")
}

func TestConfigCheckNamesWhatIsWrongWithTheHost(t *testing.T) {
	t.Parallel()
	n := loneHost(t)
	n.Pgha("config", "check").Succeeds()

	must(t, os.Chmod(n.SecretFile, 0o644))
	n.Pgha("config", "check").Fails(n.SecretFile)
	n.Pgha("run").Exits(2, n.SecretFile)
	must(t, os.Chmod(n.SecretFile, 0o600))

	secret := n.ReadFile(n.SecretFile)
	n.WriteFile(n.SecretFile, "short\n")
	n.Pgha("config", "check").Fails("32")
	n.WriteFile(n.SecretFile, secret)

	missing := filepath.Join(n.SocketDir, "missing")
	n.EditConfig("[postgres]", "[postgres]\nbin_dir = \""+missing+"\"")
	n.Pgha("config", "check").Fails(missing)
}

func TestFilesSavedByOtherEditorsFormACluster(t *testing.T) {
	t.Parallel()
	const byteOrderMark = "\ufeff"
	c := lab.New(t, lab.Options{Nodes: 1, Witnesses: 2})
	n1, w1, w2 := trio(c)
	crlf := func(n *lab.Node) string { return strings.ReplaceAll(n.ReadFile(n.ConfigFile), "\n", "\r\n") }
	secret := strings.TrimSpace(n1.ReadFile(n1.SecretFile))

	n1.WriteFile(n1.ConfigFile, byteOrderMark+crlf(n1))
	n1.WriteFile(n1.SecretFile, secret)
	w1.WriteFile(w1.SecretFile, byteOrderMark+secret+"  \r\n\r\n")
	wide, err := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(byteOrderMark+crlf(w2))))
	must(t, err)
	w2.WriteFile(w2.ConfigFile, string(wide))

	c.Form(c.Nodes...)

	waitMembers(n1, 3)
}

func TestAgentLogsJSONOnRequest(t *testing.T) {
	t.Parallel()
	n := loneHost(t)
	n.WriteFile(n.ConfigFile, n.ReadFile(n.ConfigFile)+"\n[log]\nformat = \"json\"\n")
	n.StartAgent()
	n.Pgha("init").Succeeds()
	stopAgent(t, n)

	var messages []string
	_, log, _ := strings.Cut(n.AgentLog(), "\n") // The lab writes the first line.
	for line := range strings.Lines(log) {
		var entry struct{ Msg string }
		must(t, json.Unmarshal([]byte(line), &entry))
		messages = append(messages, entry.Msg)
	}
	expect(t, "the decision is logged", slices.Contains(messages, "holds the lease"), true)
}
