package preflight

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/pgha/pgha/config"
)

// What a file system must have free. With less than dataNeeds, a member is never promoted.
const (
	stateNeeds = 16 << 20
	dataNeeds  = 64 << 20
)

// nearest is dir, or the folder in which it would be made.
func nearest(dir string) (string, fs.FileInfo, error) {
	info, err := os.Stat(dir)
	for errors.Is(err, fs.ErrNotExist) {
		dir = filepath.Dir(dir)
		info, err = os.Stat(dir)
	}
	return dir, info, err
}

// usableDir checks that this user can write to dir, or make it.
func usableDir(dir string) error {
	existing, info, err := nearest(dir)
	if err == nil && !info.IsDir() {
		return fmt.Errorf("%s is not a directory: move it away, or choose another path", existing)
	}
	if err != nil || unix.Access(existing, unix.W_OK|unix.X_OK) != nil {
		return fmt.Errorf("this user cannot write to %s: run `sudo install -d -m 700 -o %d %s`", existing, os.Geteuid(), dir)
	}
	return nil
}

func (c *check) room(key, dir string, needed int64) {
	existing, _, _ := nearest(dir)
	var stat unix.Statfs_t
	if unix.Statfs(existing, &stat) != nil || stat.Blocks == 0 {
		return // usableDir has said why, or the file system does not tell
	}
	free, total := int64(stat.Bavail)*stat.Bsize, int64(stat.Blocks)*stat.Bsize
	amount := fmt.Sprintf("%s of %s free", config.FormatSize(free), config.FormatSize(total))
	var err error
	switch {
	case stat.Files > 0 && stat.Ffree == 0:
		err = fmt.Errorf("the file system of %s has no inode left: remove files there", existing)
	case free < needed:
		err = fmt.Errorf("%s has %s, and needs %s: make room, or move %s", existing, amount, config.FormatSize(needed), key)
	case free < total/20:
		err = warnf("%s has only %s: make room", existing, amount)
	}
	c.add("space for "+key, amount, err)
}
