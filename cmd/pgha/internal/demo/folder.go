package demo

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	folderPrefix = "pgha-demo-"
	markerName   = ".pgha-demo"

	// maxBaseLength leaves room for the demo's own names within the 107 bytes
	// that the path of a Unix socket may have.
	maxBaseLength = 48
)

// plainPath matches paths that need no quoting in a shell or a connection string.
var plainPath = regexp.MustCompile(`^[\w./-]+$`)

// A folder holds all of one demo. Its path is absolute and free of symbolic
// links, so it can be compared with the paths in /proc.
type folder string

func (f folder) path(elem ...string) string {
	return filepath.Join(append([]string{string(f)}, elem...)...)
}

func (f folder) binary() string { return f.path("pgha") }

// createFolder makes a folder with a copy of the running binary in it. Root
// becomes nobody on the way, because PostgreSQL refuses to run as root.
func createFolder() (folder, error) {
	// Read first: nobody may be unable to reach the original.
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	binary, err := os.ReadFile(self)
	if err != nil {
		return "", err
	}
	if os.Geteuid() == 0 {
		if err := become(nobody()); err != nil {
			return "", err
		}
	}
	dir, err := makeTempDir(os.TempDir(), "/tmp", "/var/tmp")
	if err != nil {
		return "", err
	}
	f := folder(dir)
	err = errors.Join(
		os.WriteFile(f.path(markerName), nil, 0o600),
		os.WriteFile(f.binary(), binary, 0o700),
	)
	if err != nil {
		return "", errors.Join(err, os.RemoveAll(dir))
	}
	return f, nil
}

// makeTempDir uses the first base in which the demo can work.
func makeTempDir(bases ...string) (string, error) {
	for _, base := range bases {
		base, err := resolve(base)
		if err != nil || len(base) > maxBaseLength || !plainPath.MatchString(base) {
			continue
		}
		var stat unix.Statfs_t
		if unix.Statfs(base, &stat) != nil || stat.Flags&unix.ST_NOEXEC != 0 {
			continue
		}
		if dir, err := os.MkdirTemp(base, folderPrefix); err == nil {
			return dir, nil
		}
	}
	return "", fmt.Errorf("cannot work in any of %s; set TMPDIR to a short, plain path where user %d can write and run programs",
		strings.Join(bases, ", "), os.Geteuid())
}

// openFolder checks that dir is a demo's folder, and as root becomes its owner.
func openFolder(dir string) (folder, error) {
	resolved, err := resolve(dir)
	if err != nil {
		return "", fmt.Errorf("no demo to stop: %w", err)
	}
	f := folder(resolved)
	marker, err := os.Lstat(f.path(markerName))
	if errors.Is(err, fs.ErrPermission) {
		return "", fmt.Errorf("%s belongs to another user; stop it as that user or as root", dir)
	}
	if err != nil || !strings.HasPrefix(filepath.Base(resolved), folderPrefix) {
		return "", fmt.Errorf("%s is not a demo's folder, so it was left alone; give the one that `pgha demo --keep` printed", dir)
	}
	if owner, ok := marker.Sys().(*syscall.Stat_t); ok && os.Geteuid() == 0 && owner.Uid != 0 {
		return f, become(int(owner.Uid), int(owner.Gid))
	}
	return f, nil
}

// destroy stops the demo's processes, and only then removes their files.
func (f folder) destroy() error {
	if err := f.stopProcesses(); err != nil {
		return err
	}
	if err := os.RemoveAll(string(f)); err != nil {
		return fmt.Errorf("%w; remove %s by hand", err, f)
	}
	return nil
}

func resolve(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(path)
}

// nobody returns the ids of that user, or the conventional ones.
func nobody() (uid, gid int) {
	if u, err := user.Lookup("nobody"); err == nil {
		uid, uidErr := strconv.Atoi(u.Uid)
		gid, gidErr := strconv.Atoi(u.Gid)
		if uidErr == nil && gidErr == nil {
			return uid, gid
		}
	}
	return 65534, 65534
}

// become gives up root in every thread, for good.
func become(uid, gid int) error {
	if err := errors.Join(syscall.Setgroups(nil), syscall.Setgid(gid), syscall.Setuid(uid)); err != nil {
		return fmt.Errorf("switch from root to user %d: %w; run the demo as an ordinary user", uid, err)
	}
	return nil
}
