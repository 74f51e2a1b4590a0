// Package guard is the fence: a small process that is the postmaster's parent
// and stops it when the lease ends, whether or not the agent is still there.
//
// Behind the guard stands the kernel. A POSIX timer kills the guard just after
// the deadline, and the postmaster asks for SIGQUIT when its parent dies. So a
// guard that is dead or stopped fences too. Behind the kernel may stand the
// host's watchdog, for a server that no signal reaches.
package guard

import (
	"encoding/json"
	"time"

	"golang.org/x/sys/unix"
)

const (
	socketName = "guard.sock"
	lockName   = "guard.lock"

	// A guard outlives upgrades of the agent, so the protocol only ever grows.
	protocolVersion = 1
	maxMessage      = 1 << 20
	// maxNote keeps a status within maxMessage, however JSON escapes the note.
	maxNote = maxMessage / 8

	// Both count from the deadline, and must stay well within lease.FenceTime.
	killAfter   = 40 * time.Millisecond
	kernelAfter = 80 * time.Millisecond
)

// Unfenced is the deadline that never comes. It keeps an epoch through a pause.
const Unfenced = time.Duration(1) << 62

// Now reads the clock that deadlines are set on. Unlike Go's monotonic clock,
// it is the same in every process and keeps running during a suspend.
func Now() time.Duration {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &now); err != nil {
		panic(err) // every kernel that Go runs on has this clock
	}
	return time.Duration(now.Nano())
}

// Status is what the guard knows.
type Status struct {
	// Up is true while any process of the server exists.
	Up bool `json:"up"`
	// Postmaster is 0 when only its orphans are left.
	Postmaster int `json:"postmaster"`
	// Adopted servers are not the guard's children: the kernel does not fence them.
	Adopted  bool `json:"adopted"`
	Stopping bool `json:"stopping"`
	// Runs counts the servers that this guard has started or adopted.
	Runs int `json:"runs"`
	// Crash says how the last server ended, unless the guard stopped it.
	Crash string `json:"crash"`

	// Epoch is 0 unless the guard is armed.
	Epoch    uint64          `json:"epoch"`
	Deadline time.Duration   `json:"deadline"`
	Note     json.RawMessage `json:"note,omitempty"`
	// Ended is the last epoch that was fenced or forgotten. It cannot be armed again.
	Ended uint64 `json:"ended"`
	// Watchdog says why the device did not back the last deadline that it was asked to.
	Watchdog string `json:"watchdog,omitempty"`
}

// Command says how to start the postmaster.
type Command struct {
	Args []string `json:"args"`
	Env  []string `json:"env"`
	Log  string   `json:"log"`
	// Writable makes the guard refuse the start unless it is armed.
	Writable bool `json:"writable"`
}

type operation string

const (
	opStatus operation = "status"
	opArm    operation = "arm"
	opForget operation = "forget"
	opLook   operation = "look"
	opStart  operation = "start"
	opStop   operation = "stop"
	opTry    operation = "try_watchdog"
)

type request struct {
	Version   int             `json:"version"`
	Op        operation       `json:"op"`
	Epoch     uint64          `json:"epoch,omitempty"`
	Deadline  time.Duration   `json:"deadline,omitempty"`
	Note      json.RawMessage `json:"note,omitempty"`
	DataDir   string          `json:"data_dir,omitempty"`
	Command   Command         `json:"command,omitzero"`
	Immediate bool            `json:"immediate,omitempty"`
	Watchdog  Watchdog        `json:"watchdog,omitzero"`
}

func parseRequest(line []byte) (req request, ok bool) {
	ok = json.Unmarshal(line, &req) == nil && req.Version >= 1 && len(req.Note) <= maxNote && len(req.Watchdog.Device) <= unix.PathMax
	return req, ok
}

// A message is the reply to a request, or news of a change.
type message struct {
	Reply  bool   `json:"reply,omitempty"`
	Error  string `json:"error,omitempty"`
	Status Status `json:"status"`
}
