package postgres

import (
	"os"
	"strings"
	"testing"
)

// newConfigured has configuration files and no database, which is enough for `postgres -C`.
func newConfigured(t *testing.T, conf string) *Server {
	s := newServer(t)
	if _, err := s.BinDir(); err != nil && os.Getenv("CI") != "true" {
		t.Skip(err)
	}
	must(t, os.Mkdir(s.path("pg_wal"), 0o700))
	for name, content := range map[string]string{"postgresql.conf": conf, "postgresql.auto.conf": "", "pg_hba.conf": "", "pg_ident.conf": ""} {
		must(t, os.WriteFile(s.path(name), []byte(content), 0o600))
	}
	return s
}

func TestConfigurationAwayFromTheDataIsRefused(t *testing.T) {
	refused := func(s *Server, cause string) {
		t.Helper()
		if err := s.CheckLayout(t.Context()); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want a refusal that names %s", err, cause)
		}
	}
	s := newConfigured(t, "")
	must(t, s.CheckLayout(t.Context()))
	must(t, os.Remove(s.path("postgresql.conf")))
	refused(s, "postgresql.conf")
	refused(newConfigured(t, "hba_file = '/etc/postgresql/15/main/pg_hba.conf'\n"), "hba_file")
	refused(newConfigured(t, "data_directory = '"+t.TempDir()+"'\n"), "data_directory")
}

func TestOnlyPghaSetsARecoveryTarget(t *testing.T) {
	for _, target := range []string{"recovery_target = immediate", "recovery_target_name = x", "recovery_target_xid = 9", "recovery_target_time = '2020-01-01'", "recovery_target_lsn = '0/1'"} {
		s := newConfigured(t, target+"\n")
		_, err := s.Configure(Config{})
		must(t, err)
		show := func(name string, options []string) string {
			lines, err := s.run(t.Context(), tool{name: "postgres", args: append([]string{"-C", name}, options...)})
			must(t, err)
			return strings.Join(lines, "\n")
		}
		name, _, _ := strings.Cut(target, " ")
		equal(t, target, show(name, s.location()), "")
		equal(t, target+", in a replay", show("recovery_target_lsn", s.replayOptions(2, 0x100)), "0/100")
	}
}
