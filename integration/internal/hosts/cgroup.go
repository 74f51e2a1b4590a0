package hosts

import (
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

const cgroups = "/sys/fs/cgroup"

// makeCgroup makes one for the site, below the test's own. Each host's systemd needs a subtree to itself.
func (s *Site) makeCgroup() {
	s.t.Helper()
	var mounted unix.Statfs_t
	if s.must(unix.Statfs(cgroups, &mounted)); mounted.Type != unix.CGROUP2_SUPER_MAGIC {
		s.must(unix.Mount("cgroup2", cgroups, "cgroup2", 0, "")) // Only the sandbox sees this.
	}
	membership, err := os.ReadFile("/proc/self/cgroup")
	s.must(err)
	_, own, _ := strings.Cut(string(membership), "0::")
	s.cgroup, err = os.MkdirTemp(filepath.Join(cgroups, strings.TrimSpace(own)), "pgha-test-")
	s.must(err)
	s.must(os.Chmod(s.cgroup, 0o755))
	s.t.Cleanup(func() { s.removeCgroup(s.cgroup) })
}

func (h *Host) cgroup() string { return filepath.Join(h.s.cgroup, h.Name) }

// removeCgroup waits for its processes to be gone.
func (s *Site) removeCgroup(dir string) {
	s.Eventually(func() Result { return s.Run("find " + quote(dir) + " -depth -type d -delete") })
}
