package ha

import (
	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// Plan is the outcome of a decision.
type Plan struct {
	// Reason is one sentence. It changes only when the decision does.
	Reason string
	// Report is what to tell the other members.
	Report Report
	// Hold, if set, is the epoch to beat for and to keep the guard armed with.
	// It must be repeated by every plan, so that a stuck agent loses the lease.
	Hold *Tenure
	// Setup, if set, is how the server should be configured, before any action.
	Setup   *Setup
	Actions []Action
	// WakeAt, if set, is when to decide again even if nothing happens.
	WakeAt lease.Instant
	// Eager asks for probes and reports in quick succession: clients are waiting.
	Eager bool
}

// Setup is the part of the server's configuration that decisions set.
type Setup struct {
	// Upstream is the member to stream from, if its ID is set.
	Upstream raftfsm.Node
	// Slot is this member's slot there, if slots are in use.
	Slot string
	// SyncNames is synchronous_standby_names, or nil where that is the operator's.
	SyncNames *string
	// Awaited are the slots of the standbys that a logical slot's client must not get ahead of.
	Awaited []string
	// FallBack asks for the settings that the server last started with.
	FallBack bool
	// MembersOnly turns away every new connection but those of members. ReadOnly also stops a login that was under way from writing.
	MembersOnly, ReadOnly bool
}

// Action is something for the agent to do. Each is safe to repeat.
type Action interface{ action() }

type (
	// Start starts the server, as a standby unless Writable.
	// OwnTimeline keeps a standby from aiming for a newer one.
	// CheckLimits first raises any limit that it has below its primary's.
	Start struct{ Writable, OwnTimeline, CheckLimits bool }
	// Stop begins a fast or an immediate shutdown.
	Stop struct{ Immediate bool }
	// Disconnect ends the replication connections of these standbys and slots, before the next action.
	Disconnect struct{ Names, Slots []string }
	// Promote promotes the server onto a reserved timeline.
	Promote struct{ Timeline uint32 }
	// Checkpoint makes a checkpoint.
	Checkpoint struct{}
	// Barrier finds the position past every commit that did not wait for SyncNames.
	Barrier struct {
		Key, SyncNames string
		Checkpoint     bool
	}
	// Accept clears the Request.
	Accept struct{}
	// RunRestart takes a scheduled restart off the schedule, and runs it.
	RunRestart struct{ raftfsm.Restart }
	// Forget has the guard end an epoch.
	Forget struct{ Epoch uint64 }

	// Clone fills the data directory from Upstream, after setting aside what is
	// there. With Commands it first tries the operator's, and may have no Upstream.
	Clone struct {
		Setup
		Commands bool
	}
	// Rewind saves the WAL past Fork, and rewinds the data directory to the primary's.
	Rewind struct {
		From raftfsm.Node
		Fork wal.Position
	}
	// CancelClone interrupts a running Clone.
	CancelClone struct{}
	// Slots drops, then creates, then advances replication slots.
	Slots struct {
		Drop, Create []string
		Advance      map[string]wal.LSN
	}
	// PermanentSlots is Slots for those that are not pgha's own. Copy fetches logical ones From the primary,
	// and Hold has their clients wait for Setup.Awaited.
	PermanentSlots struct {
		Drop, Copy   []string
		Create, Hold []config.Slot
		Advance      map[string]wal.LSN
		From         raftfsm.Node
	}
	// Evict ends the clients' sessions, and SkipWAL moves the WAL on to a segment beyond Past. Their Jobs then have the Key.
	Evict   struct{ Key string }
	SkipWAL struct {
		Key  string
		Past wal.LSN
	}
	// Occupy keeps the clients of some logical slots out, and lets those of the Vacate ones in again. Its Job then has the Key.
	Occupy struct {
		Key    string
		Slots  []config.Slot
		Vacate []string
	}
	// MendArchive queues the WAL since From that the archive lacks, and then drops the Slot that held it.
	MendArchive struct {
		Slot string
		From wal.LSN
	}

	// Propose sends a command to Raft, unless one is still under way.
	Propose struct{ raftfsm.Command }
	// AddPeer adds a member to Raft, or makes it a voter.
	AddPeer struct {
		Node  raftfsm.Node
		Voter bool
	}
	// RemovePeer takes a member out of Raft.
	RemovePeer struct{ ID string }
	// HandLeadership makes another voter the Raft leader.
	HandLeadership struct{ To raftfsm.Node }

	// RunHook runs a hook in place of any that its lane is running. The lane's Job then has the Key.
	RunHook struct {
		Lane      JobKind
		Name      config.HookName
		Key       string
		Args, Env []string
	}
	// EndHook kills the hook that a lane is running.
	EndHook struct{ Lane JobKind }

	// Note adds an event about this member to the cluster's log.
	Note struct{ Kind, Message string }
	// Exit ends this node's run as a member.
	Exit struct{}
)

func (Start) action()          {}
func (Stop) action()           {}
func (Disconnect) action()     {}
func (Promote) action()        {}
func (Checkpoint) action()     {}
func (Barrier) action()        {}
func (Accept) action()         {}
func (RunRestart) action()     {}
func (Forget) action()         {}
func (Clone) action()          {}
func (Rewind) action()         {}
func (CancelClone) action()    {}
func (Slots) action()          {}
func (PermanentSlots) action() {}
func (Evict) action()          {}
func (SkipWAL) action()        {}
func (Occupy) action()         {}
func (MendArchive) action()    {}
func (Propose) action()        {}
func (AddPeer) action()        {}
func (RemovePeer) action()     {}
func (HandLeadership) action() {}
func (RunHook) action()        {}
func (EndHook) action()        {}
func (Note) action()           {}
func (Exit) action()           {}
