package lab

import (
	"bytes"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// slowLink joins a host's eth0 to the named port through this process, which
// holds each frame back. Not every kernel has netem. It ends when the port is deleted.
func slowLink(port string, ns *namespace, delay time.Duration) error {
	outer, err := openTap(port)
	if err != nil {
		return err
	}
	var inner *os.File
	if err := ns.do(func() (err error) {
		inner, err = openTap("eth0")
		return err
	}); err != nil {
		return errors.Join(err, outer.Close())
	}
	go carry(outer, inner, delay)
	go carry(inner, outer, delay)
	return nil
}

func openTap(name string) (*os.File, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("open /dev/net/tun", err)
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return nil, errors.Join(os.NewSyscallError("make the tap device "+name, err), unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), name), nil
}

func carry(from, to *os.File, delay time.Duration) {
	type frame struct {
		due     time.Time
		content []byte
	}
	wire := make(chan frame, 1<<14)
	defer close(wire)
	defer to.Close()
	go func() {
		for f := range wire {
			time.Sleep(time.Until(f.due))
			_, _ = to.Write(f.content) // A link that is down drops it.
		}
	}()
	for buffer := make([]byte, 2048); ; {
		size, err := from.Read(buffer)
		if err != nil {
			return
		}
		wire <- frame{time.Now().Add(delay), bytes.Clone(buffer[:size])}
	}
}
