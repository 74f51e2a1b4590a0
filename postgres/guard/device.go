package guard

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// device is a watchdog that is counting down.
type device interface {
	// setTimeout also feeds it, and returns the timeout that it now has.
	setTimeout(time.Duration) time.Duration
	feed() error
	// disarm stops the count, and closes the device.
	disarm()
}

// kernelDevice is the descriptor of an open /dev/watchdog.
type kernelDevice int

func openDevice(path string) (device, error) {
	if err := CheckDevice(path); err != nil {
		return nil, err
	}
	fd, err := unix.Open(path, unix.O_WRONLY|unix.O_CLOEXEC|unix.O_NONBLOCK|unix.O_NOCTTY, 0)
	if errors.Is(err, unix.EBUSY) {
		return nil, fmt.Errorf("another program has %s open: stop it, or if that is systemd, unset RuntimeWatchdogSec", path)
	} else if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	if _, err := unix.IoctlGetWatchdogInfo(fd); err != nil {
		_ = unix.Close(fd)
		return nil, errNoWatchdog(path)
	}
	return kernelDevice(fd), nil
}

// CheckDevice finds what is wrong with a watchdog without opening it, which would start it.
func CheckDevice(path string) error {
	var stat unix.Stat_t
	switch err := unix.Stat(path, &stat); {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("there is no %s: load the hardware's driver, or run `modprobe softdog`", path)
	case err != nil:
		return fmt.Errorf("%s: %w", path, err)
	case stat.Mode&unix.S_IFMT != unix.S_IFCHR:
		return errNoWatchdog(path)
	case unix.Access(path, unix.W_OK) != nil:
		return fmt.Errorf("this user cannot write to %s: run `chown %d %s`, and keep that with a udev rule", path, os.Geteuid(), path)
	}
	attributes := fmt.Sprintf("/sys/dev/char/%d:%d", unix.Major(stat.Rdev), unix.Minor(stat.Rdev))
	if stat.Rdev == unix.Mkdev(10, 130) { // /dev/watchdog is another name for the first one
		attributes = "/sys/class/watchdog/watchdog0"
	}
	if nowayout, _ := os.ReadFile(attributes + "/nowayout"); strings.TrimSpace(string(nowayout)) == "1" {
		return fmt.Errorf("%s cannot be stopped once it runs: load its driver with nowayout=0", path)
	}
	return nil
}

func errNoWatchdog(path string) error {
	return fmt.Errorf("%s is no watchdog: correct watchdog.device", path)
}

func (d kernelDevice) setTimeout(timeout time.Duration) time.Duration {
	_ = unix.IoctlSetPointerInt(int(d), unix.WDIOC_SETTIMEOUT, int(timeout/time.Second)) // the one that it has may do
	seconds, err := unix.IoctlGetUint32(int(d), unix.WDIOC_GETTIMEOUT)
	if err != nil || d.feed() != nil {
		return 0
	}
	return time.Duration(seconds) * time.Second
}

func (d kernelDevice) feed() error { return unix.IoctlWatchdogKeepalive(int(d)) }

func (d kernelDevice) disarm() {
	_, _ = unix.Write(int(d), []byte("V")) // closed without this, it counts on
	_ = unix.Close(int(d))
}
