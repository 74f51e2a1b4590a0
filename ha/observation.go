package ha

import (
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// Observation is all that a member knows at one moment.
type Observation struct {
	Now lease.Instant
	// Wall is the time of day, for schedules alone.
	Wall time.Time
	// Self is this member as its node file describes it.
	Self raftfsm.Node
	// Process names this run of the agent.
	Process string

	State *raftfsm.State
	Raft  Raft
	Peers map[string]Peer
	Heard Heard
	Lease Lease
	VIP   VIP

	Server Server
	Data   facts.Data
	Work   Work
	Jobs   map[JobKind]Job

	// Hooks are those of the node file, and Reloads counts how often an operator has had it read again.
	Hooks   config.Hooks
	Reloads int
	// Proxied is true if this member has a proxy to the primary, as the others then probably do.
	Proxied bool
	// Restores are the operator's commands that could stand in for a clone.
	Restores []config.Restore

	// Request is what an operator has asked of this member.
	Request Request
	// Stopping is true once the agent has been told to stop.
	Stopping bool
	// Removed is true once this node knows that it is no longer a member.
	Removed bool
}

// Raft is how the local Raft peer is doing.
type Raft struct {
	// Leader is empty while there is no quorum.
	Leader  string
	Applied uint64
	// Peers is set only on the Raft leader: true for a voter.
	Peers   map[string]bool
	Problem string
}

// Peer is the latest news of another member.
type Peer struct {
	Report
	At lease.Instant
	// Alive is gossip's opinion, which includes what others hear.
	Alive bool
}

// Heard sums up the beats that this member has received.
type Heard struct {
	Epoch     uint64
	At, Until lease.Instant
	Position  wal.Position
}

// Lease is what the guard enforces, which alone counts as having a lease.
type Lease struct {
	// Tenure is what the guard was last armed with; its Epoch is 0 if it is not.
	Tenure Tenure
	Until  lease.Instant
	// Ended is the last epoch that the guard has fenced or forgotten.
	Ended uint64
	// Acks is set while this member beats.
	Acks *lease.Holder
}

// Server is the local PostgreSQL.
type Server struct {
	// Up is true while it has any process.
	Up, Stopping, Adopted bool
	// Run changes with every start.
	Run int
	// Crash says how the last run ended, if pgha did not end it.
	Crash string

	// Seen is true if Data, Answers, Live and Problem describe it as it is
	// now, and not as it was before its last start, stop or rebuild.
	Seen    bool
	Answers bool
	facts.Live
	// Problem says why the last probe failed.
	Problem string
	// Well is when a probe of the server and its storage last succeeded.
	Well lease.Instant
	// CanFallBack is true if it last started with other settings than the current ones.
	CanFallBack bool
	// Unguarded says why there is no guard. Nothing else here is known then.
	Unguarded string
	// NoWatchdog says why a watchdog that the node file asks for does not work.
	// NeedsWatchdog is true if the guard takes no deadline without it.
	NoWatchdog    string
	NeedsWatchdog bool
}

// Work is the durable note of what pgha has done to the data directory.
type Work struct {
	Stage Stage `json:"stage"`
	// End is where the WAL ended before a rewind's crash recovery added to it.
	End wal.Position `json:"end,omitzero"`
}

// Stage says how far the data directory can be trusted.
type Stage string

// The stages. They are stored, so their values never change.
const (
	StageNew       Stage = ""          // this member has never had data
	StageFilling   Stage = "filling"   // whatever is there is pgha's unfinished copy
	StageWhole     Stage = "whole"     // the data is this member's
	StageRecovered Stage = "recovered" // its fork is saved, and it must be rewound
	StageRewinding Stage = "rewinding" // pg_rewind may have changed part of it
)

// JobKind names a lane of work beside the agent's loop. Each runs one job at a time.
type JobKind string

// The kinds of job.
const (
	JobStart      JobKind = "start"
	JobConfigure  JobKind = "configure"
	JobClone      JobKind = "clone"
	JobRewind     JobKind = "rewind"
	JobCheckpoint JobKind = "checkpoint"
	JobBarrier    JobKind = "barrier"
	JobSchedule   JobKind = "schedule"
	JobSlots      JobKind = "slots"
	JobPermanent  JobKind = "permanent slots"
	JobEvict      JobKind = "evict"
	JobSkipWAL    JobKind = "skip WAL"
	JobOccupy     JobKind = "occupy"
	JobArchive    JobKind = "archive"
	JobPropose    JobKind = "propose"
	JobVoters     JobKind = "voters"
)

// Job is the running or the last job of a kind.
type Job struct {
	Running      bool
	Progress     string
	Began, Ended lease.Instant
	Err          string
	// Key is that of the action, if it has one, and LSN is where a Barrier ended, or where writes begin after a SkipWAL.
	Key string
	LSN wal.LSN
}

// Request is an operator's order to one member.
type Request string

// The requests.
const (
	RequestRewind  Request = "rewind"
	RequestReinit  Request = "reinit"
	RequestRestart Request = "restart"
)
