package rpc

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// ListenUnix listens on a socket that only its owner and root can use. The
// caller must hold a lock that makes any socket already at path a dead one.
func ListenUnix(path string) (*net.UnixListener, error) {
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	listener, err := viaDirectory(path, func(short string) (*net.UnixListener, error) {
		return net.ListenUnix("unix", &net.UnixAddr{Name: short})
	})
	if err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false)
	if err := os.Chmod(path, 0o600); err != nil {
		_ = listener.Close()
		return nil, err
	}
	return listener, nil
}

// DialUnix connects to the socket at path.
func DialUnix(ctx context.Context, path string) (*net.UnixConn, error) {
	return viaDirectory(path, func(short string) (*net.UnixConn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "unix", short)
		if err != nil {
			return nil, err
		}
		return conn.(*net.UnixConn), nil
	})
}

// viaDirectory gets round the 107-byte limit on socket paths by naming the
// directory through a file descriptor.
func viaDirectory[T any](path string, use func(short string) (T, error)) (result T, err error) {
	dir, err := unix.Open(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err == nil {
		result, err = use(fmt.Sprintf("/proc/self/fd/%d/%s", dir, filepath.Base(path)))
		_ = unix.Close(dir)
	}
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		err = &fs.PathError{Op: "socket", Path: path, Err: errno}
	}
	return result, err
}
