package postgres

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/pgha/pgha/config"
)

// CheckSettings has the server's own binary read the parameters. It does not
// disturb a running server.
func (s *Server) CheckSettings(ctx context.Context, settings config.Settings) error {
	dir, err := os.MkdirTemp(s.node.StateDir, "check-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	conf := filepath.Join(dir, "postgresql.conf")
	if err := os.WriteFile(conf, []byte(render(settings.Parameters)), 0o600); err != nil {
		return err
	}
	lines, err := s.run(ctx, tool{name: "postgres", args: []string{"-D", s.DataDir(), "-c", "config_file=" + conf, "-C", "port"}})
	if err == nil {
		return nil
	}
	for _, line := range lines {
		if _, text, found := strings.Cut(line, "LOG:  "); found {
			text, _, _ = strings.Cut(text, ` in file "`+conf)
			return fmt.Errorf("PostgreSQL refuses postgresql.parameters: %s", text)
		}
	}
	return err
}
