package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/postgres/facts"
)

// CheckSettings has the server's own binary judge the parameters, against a
// scratch directory so that a running server is not disturbed. That also loads
// the libraries and the certificates, and works out the shared memory.
func (s *Server) CheckSettings(ctx context.Context, settings config.Settings) error {
	dir, err := os.MkdirTemp(s.node.StateDir, "check-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := cmp.Or(s.seedConfig(), s.mirror(dir, settings)); err != nil {
		return fmt.Errorf("cannot check the parameters on %s: %w", s.node.Name, err)
	}
	lines, unit, err := s.tryStart(ctx, dir)
	if err != nil {
		why := cmp.Or(lastWords(lines), complaint(lines), err.Error())
		conf := filepath.Join(dir, managedFile)
		why = strings.NewReplacer(`configuration file "`+conf+`" contains errors: `, "", dir, s.DataDir()).Replace(why)
		why, _, _ = strings.Cut(why, ` in file "`+s.path(managedFile))
		return fmt.Errorf("PostgreSQL on %s refuses the parameters: %s", s.node.Name, why)
	}
	var host unix.Sysinfo_t
	if len(lines) == 0 || unix.Sysinfo(&host) != nil {
		return nil
	}
	count, _ := strconv.ParseInt(lines[len(lines)-1], 10, 64)
	if memory := int64(host.Totalram) * int64(host.Unit); count*unit > memory {
		return fmt.Errorf("PostgreSQL would need %s of shared memory, and %s has %s: lower shared_buffers or max_connections",
			config.FormatSize(count*unit), s.node.Name, config.FormatSize(memory))
	}
	return nil
}

// tryStart takes a server in dir as far as it can go without data. If that
// succeeds, the last line is the size of its shared memory, in units of so many bytes.
func (s *Server) tryStart(ctx context.Context, dir string) (lines []string, unit int64, err error) {
	run := func(args ...string) ([]string, error) {
		return s.run(ctx, tool{name: "postgres", args: append([]string{"-D", dir, "-c", "data_directory=" + dir}, args...)})
	}
	if s.dataMajor() >= 15 {
		lines, err = run("-C", "shared_memory_size")
		return lines, 1 << 20, err
	}
	// Before 15 only a real start loads the libraries. Asked for shared memory of a kind
	// that cannot be had, it ends just after, with none taken. 14.0 ends at a missing folder.
	lines, err = run("--huge_pages=on", "--shared_memory_type=sysv", "--listen_addresses=", "--unix_socket_directories=",
		"--log_destination=stderr", "--log_min_messages=warning", "--lc_messages=C")
	if why := lastWords(lines); !strings.Contains(why, "huge pages not supported") && !strings.Contains(why, `"pg_notify"`) {
		return lines, 0, cmp.Or(err, errors.New("it ended without a word"))
	}
	lines, err = run("-C", "shared_buffers")
	return lines, 8 << 10, err
}

// mirror makes dir look like the data directory under other settings. The
// operator's files are linked, so that includes and certificates are found.
func (s *Server) mirror(dir string, settings config.Settings) error {
	own, err := os.ReadFile(s.confPath(mainFile))
	if err != nil {
		return err
	}
	err = errors.Join(os.Mkdir(filepath.Join(dir, "global"), 0o700), durable.CopyFile(s.path(controlFile), filepath.Join(dir, controlFile)))
	for name, content := range map[string]string{
		"postgresql.conf": withIncludes(string(own)),
		defaultsFile:      render(defaults(0)),
		managedFile:       render(s.parameters(Config{Settings: settings})),
	} {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	for _, from := range []string{s.confPath(""), s.DataDir()} {
		entries, readErr := os.ReadDir(from)
		err = errors.Join(err, readErr)
		for _, entry := range entries {
			if name := entry.Name(); !slices.Contains(notOwn, name) {
				if linkErr := os.Symlink(filepath.Join(from, name), filepath.Join(dir, name)); !errors.Is(linkErr, fs.ErrExist) {
					err = errors.Join(err, linkErr)
				}
			}
		}
	}
	return err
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
			if value, err := s.configured(ctx, name); err == nil {
				if configured, err := strconv.Atoi(value); err == nil && configured < floor {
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
