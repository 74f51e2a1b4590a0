package postgres

import (
	"context"
	"fmt"
	"time"

	"github.com/pgha/pgha/config"
)

// copyPatience is how long a source waits for a clone or a rewind that has stalled.
const copyPatience = time.Minute

// Clone fills the empty data directory with a standby of source.
func (s *Server) Clone(ctx context.Context, source Source, progress func(string)) error {
	if err := s.EmptyDataDir(); err != nil {
		return err
	}
	args := []string{
		"--pgdata", s.DataDir(), "--dbname", s.SourceConninfo(source),
		"--wal-method=stream", "--checkpoint=fast", "--progress", "--no-password", "--no-manifest",
	}
	if dir := s.node.Postgres.WALDir; dir != "" {
		args = append(args, "--waldir", dir)
	}
	if source.Slot != "" {
		args = append(args, "--slot", source.Slot)
	}
	if _, err := s.run(ctx, tool{name: "pg_basebackup", args: args, line: reportProgress(progress)}); err != nil {
		return err
	}
	return s.MakeStandby()
}

// reportProgress reads the progress lines of pg_basebackup and pg_rewind.
func reportProgress(progress func(string)) func(string) {
	return func(line string) {
		var done, total, percent int64
		if n, _ := fmt.Sscanf(line, "%d/%d kB (%d%%)", &done, &total, &percent); n == 3 {
			progress(fmt.Sprintf("%d%% of %s", percent, config.FormatSize(total<<10)))
		}
	}
}

// Whole reports whether the data directory could be a complete one. A base
// backup writes the control file last.
func (s *Server) Whole() bool { return s.has(controlFile) }
