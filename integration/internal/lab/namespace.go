package lab

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"

	"golang.org/x/sys/unix"
)

// A namespace is the network stack and the System V IPC of a host for one boot.
// It is entered by thread: `ip netns exec` would copy the mount table, and so
// keep other hosts' disks mounted.
type namespace struct {
	net, ipc *os.File
}

func newNamespace() (*namespace, error) {
	ns := new(namespace)
	return ns, onSpareThread(func() (err error) {
		if err := unix.Unshare(unix.CLONE_NEWNET | unix.CLONE_NEWIPC); err != nil {
			return fmt.Errorf("unshare: %w", err)
		}
		if ns.net, err = os.Open("/proc/thread-self/ns/net"); err != nil {
			return err
		}
		ns.ipc, err = os.Open("/proc/thread-self/ns/ipc")
		return err
	})
}

// do runs f inside the namespace. Processes that f starts stay there.
func (ns *namespace) do(f func() error) error {
	return onSpareThread(func() error {
		for _, file := range []*os.File{ns.net, ns.ipc} {
			if err := unix.Setns(int(file.Fd()), 0); err != nil {
				return fmt.Errorf("setns: %w", err)
			}
		}
		return f()
	})
}

// path names the network namespace to other programs.
func (ns *namespace) path() string {
	return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), ns.net.Fd())
}

// processes lists the live processes in the namespace.
func (ns *namespace) processes() ([]int, error) {
	want, err := ns.net.Stat()
	if err != nil {
		return nil, err
	}
	entries, err := os.ReadDir("/proc")
	if err != nil {
		return nil, err
	}
	var pids []int
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil || pid == os.Getpid() {
			continue
		}
		if got, err := os.Stat("/proc/" + entry.Name() + "/ns/net"); err == nil && os.SameFile(got, want) {
			pids = append(pids, pid)
		}
	}
	return pids, nil
}

// killAll repeats until nothing is left, to catch processes forked meanwhile.
func (ns *namespace) killAll() error {
	return retry(func() error {
		pids, err := ns.processes()
		if err != nil || len(pids) == 0 {
			return err
		}
		for _, pid := range pids {
			_ = unix.Kill(pid, unix.SIGKILL) // It may have ended by itself.
		}
		return fmt.Errorf("processes %v survive SIGKILL", pids)
	})
}

func (ns *namespace) close() error {
	return errors.Join(ns.net.Close(), ns.ipc.Close())
}

// onSpareThread runs f on a thread that the runtime discards afterwards.
func onSpareThread(f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		done <- f()
	}()
	return <-done
}
