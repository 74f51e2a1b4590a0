package patroni

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/durable"
)

func (r Result) passwordPath() string { return filepath.Join(filepath.Dir(r.path), "api-password") }

// Write replaces no node file that works. Another, such as the package's, is kept beside the new one.
func (r Result) Write() (outcome string, err error) {
	old, err := os.ReadFile(r.path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	if string(old) == r.NodeFile {
		return "unchanged: " + r.path + " is as the import would write it", nil
	}
	if _, err := config.Load(r.path); err == nil {
		return "", fmt.Errorf("%s is a node file already: move it away, or compare it with `--dry-run`", r.path)
	}
	if err := os.MkdirAll(filepath.Dir(r.path), 0o755); err != nil {
		return "", err
	}
	if r.apiPassword != "" {
		if err := r.place(r.passwordPath(), r.apiPassword+"\n"); err != nil {
			return "", err
		}
	}
	return "wrote " + r.path + "; read it, and run `pgha config check`", r.place(r.path, r.NodeFile)
}

// place writes a file for the owner of the data, and keeps one that was there.
func (r Result) place(path, content string) error {
	if old, err := os.ReadFile(path); err == nil && string(old) != content {
		if err := os.Link(path, path+".before-import"); err != nil {
			return fmt.Errorf("keep the old file: %w", err)
		}
	}
	if err := durable.WriteFile(path, []byte(content)); err != nil {
		return err
	}
	var data syscall.Stat_t
	if os.Geteuid() != 0 || syscall.Stat(r.dataDir, &data) != nil {
		return os.Chmod(path, 0o600)
	}
	return errors.Join(os.Chown(path, 0, int(data.Gid)), os.Chmod(path, 0o640))
}
