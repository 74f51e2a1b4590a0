package lab

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

const (
	mountName    = "disk"
	diskSize     = 4 << 30
	realDiskSize = 32 << 30

	// From linux/fs.h and linux/ext4.h.
	ioctlFreeze        = 0xc0045877
	ioctlThaw          = 0xc0045878
	ioctlShutdown      = 0x8004587d
	shutdownNoLogFlush = 2
)

// A disk is an ext4 file system in a sparse file.
type disk struct {
	image string
	dir   string
	// real is true if the image does not lie in memory.
	real bool
}

// moveToRealDisk puts the image in a file with no name, which goes when the tests end.
func (d *disk) moveToRealDisk(t *testing.T) {
	file, err := os.OpenFile(cmp.Or(os.Getenv("TMPDIR"), "/var/tmp"), os.O_RDWR|unix.O_TMPFILE, 0o600)
	must(t, err)
	t.Cleanup(func() { _ = file.Close() })
	d.image, d.real = fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), file.Fd()), true
}

func (d disk) format(owner installation) error {
	// Truncating to nothing first drops the old contents.
	if err := os.WriteFile(d.image, nil, 0o600); err != nil {
		return err
	}
	size := int64(diskSize)
	if d.real {
		size = realDiskSize
	}
	if err := os.Truncate(d.image, size); err != nil {
		return err
	}
	options := fmt.Sprintf("root_owner=%d:%d,lazy_itable_init=1,lazy_journal_init=1", owner.uid, owner.gid)
	return system("mkfs.ext4", "-q", "-F", "-E", options, d.image)
}

// mount attaches a loop device that the kernel frees with the mount. An image
// that lies in memory gives back the blocks of deleted files, and has no
// cache for a barrier to flush: a write that the device has taken survives a cut.
func (d disk) mount() error {
	if err := os.MkdirAll(d.dir, 0o755); err != nil {
		return err
	}
	if d.real {
		return system("mount", "--no-canonicalize", "-t", "ext4", "-o", "loop,noinit_itable", d.image, d.dir)
	}
	return system("mount", "-t", "ext4", "-o", "loop,noinit_itable,discard,nobarrier", d.image, d.dir)
}

func (d disk) mounted() bool {
	var self, parent unix.Stat_t
	return unix.Stat(d.dir, &self) == nil && unix.Stat(filepath.Dir(d.dir), &parent) == nil && self.Dev != parent.Dev
}

// unmount retries, because dying processes hold their files a little longer.
func (d disk) unmount() error {
	return retry(func() error { return os.NewSyscallError("unmount "+d.dir, unix.Unmount(d.dir, 0)) })
}

// cut stops all I/O without flushing the journal, so that whatever was not
// synced is gone at the next mount.
func (d disk) cut() error {
	if err := d.ioctl(ioctlShutdown, shutdownNoLogFlush); err != nil {
		return err
	}
	if err := d.thaw(); !errors.Is(err, unix.EINVAL) {
		return err
	}
	return nil
}

// fill gives a new file every free block. Nothing is written, so the image stays sparse.
func fill(path string) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	defer file.Close()
	for size, chunk := int64(0), int64(diskSize); chunk >= 1024; {
		switch err := unix.Fallocate(int(file.Fd()), 0, size, chunk); {
		case err == nil:
			size += chunk
		case errors.Is(err, unix.ENOSPC):
			chunk /= 2
		case !errors.Is(err, unix.EINTR):
			return os.NewSyscallError("fallocate "+path, err)
		}
	}
	return nil
}

func (d disk) freeze() error { return d.ioctl(ioctlFreeze, 0) }
func (d disk) thaw() error   { return d.ioctl(ioctlThaw, 0) }

func (d disk) ioctl(request uint, value int) error {
	// On a bare mount point the request would hit the file system beneath it.
	if !d.mounted() {
		return fmt.Errorf("%s is not mounted", d.dir)
	}
	fd, err := unix.Open(d.dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("open %s: %w", d.dir, err)
	}
	defer unix.Close(fd)
	if err := unix.IoctlSetPointerInt(fd, request, value); err != nil {
		return fmt.Errorf("ioctl %#x on %s: %w", request, d.dir, err)
	}
	return nil
}
