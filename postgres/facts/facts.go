// Package facts is what can be seen of one PostgreSQL server, as plain values.
// The postgres package gathers them, and ha judges them.
package facts

import (
	"time"

	"github.com/pgha/pgha/postgres/wal"
)

// Data is what the data directory shows, with the server up or down.
type Data struct {
	Empty    bool
	SystemID string
	Major    int

	// Position is the end of the valid WAL, and History its ancestry.
	Position wal.Position
	History  wal.History
	// Announced lists the timelines whose history the server has fetched
	// without having any of their WAL. Its recovery aims for them all the same.
	Announced []uint32
	// Checkpoint is where a recovery would start.
	Checkpoint wal.Position
	// Oldest is where the WAL on disk begins.
	Oldest wal.LSN

	// Standby is true if the server is, or would start, in recovery and stay there.
	Standby bool
	// RanAsPrimary and Clean describe how a stopped server last ran.
	RanAsPrimary bool
	Clean        bool
	// Consistent is false for a copy that still needs WAL from elsewhere.
	Consistent bool

	// Limits are the values of the primary that a standby of this data must not be below.
	Limits Limits

	// Free and Total are the bytes of the file system that holds the WAL, or of
	// the data directory's or a tablespace's if that has less free.
	Free, Total int64
	// StateFull is true if the file system of state_dir has no room left.
	StateFull bool

	// Unarchived is where the WAL begins that a running primary has yet to archive, if it archives.
	Unarchived wal.LSN
	// SlotFiles names the slots on disk. A server reads new ones only when it starts.
	SlotFiles []string
	// Cautions say what about its layout will bite later, each with its fix.
	Cautions []string
}

// Live is what a server says over SQL.
type Live struct {
	Primary bool
	// Replayed is how far a standby has applied its WAL.
	Replayed wal.LSN
	// Upstream is where a standby streams from, if it does.
	Upstream Address
	Standbys []Standby
	// Strangers are the names of the replication clients that are no members.
	Strangers []string
	Slots     []Slot
	// SlotCap is max_slot_wal_keep_size in bytes, or negative for none.
	SlotCap int64
	// MaxSlots is max_replication_slots. Logical is true if wal_level allows logical ones.
	MaxSlots int
	Logical  bool
	// Receiving is false once a standby has no WAL receiver, and nowhere to point one.
	Receiving bool
	// SyncNames is synchronous_standby_names.
	SyncNames string
	// Archives is true if archive_mode is on, and so off on a standby. ArchiveFails names the file that it is stuck at.
	Archives     bool
	ArchiveFails string
	// Restores is true if it has a restore_command.
	Restores bool
	// Delayed is true if it has a recovery_min_apply_delay.
	Delayed bool
	// NoRewind is true while it writes too little WAL for pg_rewind.
	NoRewind bool
	// HidesCommands is true if it has a logical slot, and no log file shows a replication command that fails.
	HidesCommands bool
	Config
	Details
}

// Details are shown to monitors. No decision rests on them.
type Details struct {
	Started time.Time
	// Version is server_version_num, or 0 if the server turns pgha away.
	Version int
	// Received is how far a standby has streamed since it started, and Offered
	// where its upstream last said that the WAL ends.
	Received, Offered wal.LSN
	// ReplayedAt is when the last replayed transaction ended on the primary, if there is one.
	ReplayedAt   time.Time
	ReplayPaused bool
	Senders      []Sender
}

// Sender is any row of pg_stat_replication, under the names of its columns.
type Sender struct {
	User string `json:"usename"`
	Name string `json:"application_name"`
	// Client is nil over a Unix socket.
	Client       *string `json:"client_addr"`
	State        string  `json:"state"`
	SyncState    string  `json:"sync_state"`
	SyncPriority int     `json:"sync_priority"`
}

// Config is what only changes when the server reads its configuration.
type Config struct {
	// Settings is the version of the cluster settings that it has read.
	Settings uint64   `json:"settings"`
	Pending  []Change `json:"pending"`
	Limits   Limits   `json:"limits"`
	// Errors are lines of its files that would keep it from starting.
	Errors []string `json:"errors"`
}

// Limits holds max_connections and its kin, by name.
type Limits map[string]int

// Change is a parameter that waits for a restart.
type Change struct {
	Name string `json:"name"`
	From string `json:"from"`
	To   string `json:"to"`
}

// Address is where a server listens.
type Address struct {
	Host string `json:"host"`
	Port int    `json:"port"`
}

// Standby is a member's row of pg_stat_replication.
type Standby struct {
	Name      string  `json:"name"`
	Streaming bool    `json:"streaming"`
	Flushed   wal.LSN `json:"flushed"`
}

// HoldingMajor is the first version that can hold a logical slot's client back for the standbys.
const HoldingMajor = 17

// Slot is a replication slot that outlives its session.
type Slot struct {
	Name    string  `json:"name"`
	Active  bool    `json:"active"`
	Restart wal.LSN `json:"restart"`
	// Lost means that WAL it needed has been removed.
	Lost bool `json:"lost"`
	// HoldsRows means that it holds back vacuum.
	HoldsRows bool `json:"holds_rows"`
	// The rest is set on a logical one.
	Database  string  `json:"database"`
	Plugin    string  `json:"plugin"`
	Confirmed wal.LSN `json:"confirmed"`
	// Streaming is true while a client streams from it, and Occupied while pgha keeps clients out.
	Streaming, Occupied bool `json:"-"`
	// Asked is where the client that streams, or that was last kept out, has asked to begin, if that is known.
	Asked *wal.LSN `json:"asked"`
	// Unheld means that the server could hold its client back for the standbys, and does not.
	Unheld bool `json:"unheld"`
}
