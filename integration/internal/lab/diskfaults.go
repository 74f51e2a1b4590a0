package lab

import (
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// NearlyFillDisk leaves the postgres user about room bytes of the host's disk, until free is called.
func (n *Node) NearlyFillDisk(room int64) (free func()) {
	t := n.c.t
	t.Helper()
	t.Logf("nearly fill the disk of %s", n)
	var fs unix.Statfs_t
	must(t, unix.Statfs(n.disk.dir, &fs))
	file, err := os.Create(filepath.Join(n.disk.dir, "ballast"))
	must(t, err)
	defer file.Close()
	must(t, unix.Fallocate(int(file.Fd()), 0, 0, int64(fs.Bavail)*fs.Bsize-room))
	return func() { must(t, os.Remove(file.Name())) }
}

// TurnReadOnly does to the host's disk what ext4 does after an I/O error: every
// write fails, to open files too, until the host's next boot.
func (n *Node) TurnReadOnly() {
	n.c.t.Helper()
	n.c.t.Logf("turn the disk of %s read-only", n)
	if !n.disk.mounted() {
		n.c.t.Fatalf("%s is not mounted", n.disk.dir)
	}
	must(n.c.t, unix.Mount("", n.disk.dir, "", unix.MS_REMOUNT, "errors=remount-ro,abort"))
}
