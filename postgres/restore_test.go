package postgres

import (
	"os"
	"strings"
	"testing"
)

func TestLeavingTheOriginalsArchiveKeepsTheNewOne(t *testing.T) {
	s := newServer(t)
	after := func(parameters map[string]string) string {
		must(t, os.WriteFile(s.path(mainFile), []byte("archive_mode = on\n"), 0o600))
		must(t, s.leaveArchive(parameters))
		conf, err := os.ReadFile(s.confPath(mainFile))
		must(t, err)
		return string(conf)
	}
	equal(t, "off with no archive", strings.Contains(after(nil), "archive_mode = 'off'"), true)
	equal(t, "off with a new one", strings.Contains(after(map[string]string{"archive_command": "true"}), "archive_mode = 'off'"), false)

	s.node.Postgres.ConfigDir = t.TempDir()
	must(t, os.WriteFile(s.confPath(mainFile), []byte("archive_command = 'own'\n"), 0o600))
	equal(t, "the operator's file", after(nil), "archive_command = 'own'\n")
}
