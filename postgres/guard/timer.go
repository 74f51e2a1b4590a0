package guard

import (
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// killTimer is a POSIX timer that sends this process SIGKILL. It needs no
// code of ours to run, so it also ends a guard that is stopped or starved.
type killTimer int32

func newKillTimer() (killTimer, error) {
	// struct sigevent; its zero sigev_notify is SIGEV_SIGNAL.
	event := struct {
		value  uintptr
		signal int32
		_      [60 - unsafe.Sizeof(uintptr(0))]byte
	}{signal: int32(unix.SIGKILL)}
	var timer killTimer
	_, _, errno := unix.Syscall(unix.SYS_TIMER_CREATE, unix.CLOCK_BOOTTIME,
		uintptr(unsafe.Pointer(&event)), uintptr(unsafe.Pointer(&timer)))
	if errno != 0 {
		return 0, fmt.Errorf("timer_create: %w", errno)
	}
	return timer, nil
}

// set makes the timer fire at an absolute time, or never for 0.
func (t killTimer) set(at time.Duration) error {
	spec := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(at))}
	_, _, errno := unix.Syscall6(unix.SYS_TIMER_SETTIME, uintptr(t), unix.TIMER_ABSTIME,
		uintptr(unsafe.Pointer(&spec)), 0, 0, 0)
	if errno != 0 {
		return fmt.Errorf("timer_settime: %w", errno)
	}
	return nil
}
