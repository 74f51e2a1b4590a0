package script

import (
	"sync"

	"golang.org/x/sys/unix"
)

// tether has the kernel kill a process group when the agent dies or replaces
// itself, where a parent-death signal would reach the group's leader alone.
//
// It is a pipe of which the agent holds both ends. Whichever closes first makes
// the other one ready, and each is set to announce that to the group by SIGKILL.
// The kernel remembers the group and not its number, so this cannot hit a later one.
type tether struct {
	ends [2]int
	once sync.Once
}

func tie(group int) (*tether, error) {
	t := &tether{}
	if err := unix.Pipe2(t.ends[:], unix.O_CLOEXEC); err != nil {
		return nil, err
	}
	for _, end := range t.ends {
		for _, setting := range [][2]int{{unix.F_SETOWN, -group}, {unix.F_SETSIG, int(unix.SIGKILL)}, {unix.F_SETFL, unix.O_ASYNC}} {
			if _, err := unix.FcntlInt(uintptr(end), setting[0], setting[1]); err != nil {
				t.kill()
				return nil, err
			}
		}
	}
	return t, nil
}

// kill kills the group, unless it has been released.
func (t *tether) kill() {
	t.once.Do(func() {
		// Closing is not enough while a child that is being forked has copies of the ends.
		_, _ = unix.Write(t.ends[1], []byte{0})
		t.close()
	})
}

// release lets the group live on.
func (t *tether) release() {
	t.once.Do(func() {
		for _, end := range t.ends {
			_, _ = unix.FcntlInt(uintptr(end), unix.F_SETFL, 0)
		}
		t.close()
	})
}

func (t *tether) close() {
	for _, end := range t.ends {
		_ = unix.Close(end)
	}
}
