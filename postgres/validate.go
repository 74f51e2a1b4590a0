package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/postgres/facts"
)

// CheckSettings has the server's own binary judge the parameters, against a
// scratch directory so that a running server is not disturbed. From PostgreSQL
// 15 on, that also loads the libraries and works out the shared memory.
func (s *Server) CheckSettings(ctx context.Context, settings config.Settings) error {
	dir, err := os.MkdirTemp(s.node.StateDir, "check-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	conf := filepath.Join(dir, "postgresql.conf")
	parameters := defaults(0)
	maps.Copy(parameters, settings.Parameters)
	err = errors.Join(os.Mkdir(filepath.Join(dir, "global"), 0o700), os.WriteFile(conf, []byte(render(parameters)), 0o600))
	for _, name := range []string{"PG_VERSION", controlFile} {
		err = errors.Join(err, durable.CopyFile(s.path(name), filepath.Join(dir, name)))
	}
	if err != nil {
		return fmt.Errorf("cannot check the parameters on %s: %w", s.node.Name, err)
	}
	show := "shared_memory_size"
	if s.dataMajor() < 15 {
		show = "max_connections"
	}
	lines, err := s.run(ctx, tool{name: "postgres", args: []string{"-D", dir, "-C", show}})
	if err != nil {
		why := cmp.Or(lastWords(lines), complaint(lines), err.Error())
		why = strings.NewReplacer(`configuration file "`+conf+`" contains errors: `, "", ` in file "`+conf+`"`, "").Replace(why)
		return fmt.Errorf("PostgreSQL on %s refuses the parameters: %s", s.node.Name, why)
	}
	var host unix.Sysinfo_t
	if show != "shared_memory_size" || len(lines) == 0 || unix.Sysinfo(&host) != nil {
		return nil
	}
	megabytes, _ := strconv.ParseInt(lines[len(lines)-1], 10, 64)
	if memory := int64(host.Totalram) * int64(host.Unit); megabytes<<20 > memory {
		return fmt.Errorf("PostgreSQL would need %s of shared memory, and %s has %s: lower shared_buffers or max_connections",
			config.FormatSize(megabytes<<20), s.node.Name, config.FormatSize(memory))
	}
	return nil
}

// Floors returns those of a standby's required limits that its configuration,
// as it stands on disk, does not reach.
func (s *Server) Floors(ctx context.Context, required facts.Limits) facts.Limits {
	floors := facts.Limits{}
	var mu sync.Mutex
	var lookups sync.WaitGroup
	for name, floor := range required {
		lookups.Go(func() {
			// A configuration that cannot be read is for the start to report.
			if lines, err := s.run(ctx, tool{name: "postgres", args: []string{"-D", s.DataDir(), "-C", name}}); err == nil && len(lines) > 0 {
				if configured, err := strconv.Atoi(lines[len(lines)-1]); err == nil && configured < floor {
					mu.Lock()
					defer mu.Unlock()
					floors[name] = floor
				}
			}
		})
	}
	lookups.Wait()
	return floors
}
