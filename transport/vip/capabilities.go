package vip

import (
	"errors"
	"fmt"
	"runtime"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
	"kernel.org/pub/linux/libs/security/libcap/psx"
)

const needed = 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW

var capabilities = []struct {
	bit  uintptr
	name string
}{{unix.CAP_NET_ADMIN, "CAP_NET_ADMIN"}, {unix.CAP_NET_RAW, "CAP_NET_RAW"}}

// sets are the capabilities of a thread. Both of ours are in the first word.
type sets struct {
	header unix.CapUserHeader
	words  [2]unix.CapUserData
}

func ownSets() (*sets, error) {
	s := &sets{header: unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}}
	if err := unix.Capget(&s.header, &s.words[0]); err != nil {
		return nil, fmt.Errorf("read this process's capabilities: %w", err)
	}
	return s, nil
}

// Permitted says which capabilities this process lacks, and how to grant them.
func Permitted() error {
	s, err := ownSets()
	if err != nil {
		return err
	}
	var missing []string
	for _, c := range capabilities {
		if s.words[0].Effective&(1<<c.bit) == 0 {
			missing = append(missing, c.name)
		}
	}
	if len(missing) == 0 {
		return nil
	}
	return fmt.Errorf("pgha lacks %s: add `AmbientCapabilities=CAP_NET_ADMIN CAP_NET_RAW` to its systemd unit, "+
		"or run `setcap cap_net_admin,cap_net_raw=ep` on its binary, and restart the agent", strings.Join(missing, " and "))
}

func explain(err error) error {
	if missing := Permitted(); missing != nil && errors.Is(err, unix.EPERM) {
		return missing
	}
	return err
}

// Withhold keeps both capabilities from every program that this process starts.
// The kernel takes out of the ambient set whatever is not inheritable.
func Withhold() error {
	return onAllThreads(func(word *unix.CapUserData) { word.Inheritable &^= needed })
}

// Renounce gives both up for good.
func Renounce() error {
	return onAllThreads(func(word *unix.CapUserData) {
		word.Inheritable &^= needed
		word.Permitted &^= needed
		word.Effective &^= needed
	})
}

// onAllThreads is needed because each thread has its own capabilities, and any may fork.
func onAllThreads(change func(*unix.CapUserData)) error {
	s, err := ownSets()
	if err != nil {
		return err
	}
	before := s.words[0]
	if change(&s.words[0]); s.words[0] == before {
		return nil
	}
	_, _, errno := psx.Syscall3(unix.SYS_CAPSET, uintptr(unsafe.Pointer(&s.header)), uintptr(unsafe.Pointer(&s.words[0])), 0)
	if errno != 0 {
		return fmt.Errorf("drop capabilities: %w", errno)
	}
	return nil
}

// PassOn undoes Withhold for an exec by the calling goroutine, which from here
// on has a thread to itself. That also works for a new binary without file capabilities.
func PassOn() error {
	runtime.LockOSThread()
	s, err := ownSets()
	if err != nil {
		return err
	}
	held := s.words[0].Permitted & needed
	if held == 0 {
		return nil
	}
	s.words[0].Inheritable |= held
	err = unix.Capset(&s.header, &s.words[0])
	for _, c := range capabilities {
		if err == nil && held&(1<<c.bit) != 0 {
			err = unix.Prctl(unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_RAISE, c.bit, 0, 0)
		}
	}
	return err
}
