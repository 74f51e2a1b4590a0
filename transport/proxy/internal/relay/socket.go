package relay

import (
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// silence is how long a host may leave data or keepalives unanswered.
const silence = 30 * time.Second

// KeepAlive is for both sides of a pair.
var KeepAlive = net.KeepAliveConfig{Enable: true, Idle: 10 * time.Second, Interval: 5 * time.Second, Count: 4}

// detach closes conn, and returns a descriptor of its socket that Go's poller does not watch, or -1.
func detach(conn *net.TCPConn) (fd int, err error) {
	defer conn.Close()
	raw, err := conn.SyscallConn()
	if err != nil {
		return -1, err
	}
	if closed := raw.Control(func(old uintptr) { fd, err = unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 0) }); closed != nil || err != nil {
		return -1, errors.Join(closed, err)
	}
	return fd, setTimeout(fd, silence)
}

func setTimeout(fd int, d time.Duration) error {
	return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(d.Milliseconds()))
}

func (r *Relay) watchWindows(ctx context.Context) {
	for {
		select {
		case <-time.After(silence / 6):
			r.spareStalled()
		case <-ctx.Done():
			return
		}
	}
}

// spareStalled lifts TCP_USER_TIMEOUT from sockets whose peer is alive but does
// not read, as a client under a pager or a COPY that waits for a lock. Linux
// would count that as silence too.
func (r *Relay) spareStalled() {
	r.mu.Lock()
	ends := slices.Collect(maps.Values(r.ends))
	r.mu.Unlock()
	for _, e := range ends {
		r.mu.Lock()
		if !e.pair.closed {
			e.spareIfStalled()
		}
		r.mu.Unlock()
	}
}

func (e *end) spareIfStalled() {
	info, err := unix.GetsockoptTCPInfo(e.fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return
	}
	// Probes counts the window probes that are unanswered.
	stalled := info.Notsent_bytes > 0 && info.Unacked == 0 && info.Probes < 3
	timeout := silence
	if stalled {
		timeout = 0
	}
	if stalled != e.stalled && setTimeout(e.fd, timeout) == nil {
		e.stalled = stalled
	}
}

// The three calls of the data path never block, so they spare the scheduler its bookkeeping.

func ready(epoll int, events []unix.EpollEvent) int {
	n, _ := outcome(unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(epoll), uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0))
	return n
}

func receive(fd int, buffer []byte) (int, error) {
	return outcome(unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(fd), uintptr(unsafe.Pointer(&buffer[0])), uintptr(len(buffer)), unix.MSG_DONTWAIT, 0, 0))
}

func transmit(fd int, data []byte) (int, error) {
	return outcome(unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)), unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL, 0, 0))
}

func outcome(n, _ uintptr, errno unix.Errno) (int, error) {
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
