package ha

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// Report is what a member tells all others, ten times per ttl and whenever it
// changes. Elections read these instead of asking, so they never wait on a dead host.
type Report struct {
	// Index is that of its State, and Applied that of its own Raft log.
	Index   uint64 `json:"index"`
	Applied uint64 `json:"applied"`
	// Hears is whether it still hears the holder of Epoch.
	Epoch uint64 `json:"epoch"`
	Hears bool   `json:"hears,omitempty"`
	// Serving is true on a writable server with a lease.
	Serving  bool        `json:"serving,omitempty"`
	Stopping bool        `json:"stopping,omitempty"`
	State    MemberState `json:"state"`
	// Retiring asks to be left out of the synchronous rule: its server is about to stop, or is Relayed.
	Retiring bool `json:"retiring,omitempty"`
	// Relayed is true while it streams through another standby.
	Relayed bool `json:"relayed,omitempty"`
	// Delaying is true of a delayed standby that streams again once it has replayed its WAL.
	Delaying bool `json:"delaying,omitempty"`
	// Slots are the permanent slots that its server has.
	Slots map[string]SlotAt `json:"slots,omitempty"`
	// Unarchived is where the WAL begins that a primary's archive may lack.
	Unarchived wal.LSN `json:"unarchived,omitempty"`
	// Detached says that Position is final under the lock of Epoch.
	Detached bool `json:"detached,omitempty"`
	// HandsOff is true while, in pause, nothing would fence its server.
	HandsOff bool `json:"hands_off,omitempty"`
	// CannotWrite is true, in pause, while its server is known to be down or a standby.
	CannotWrite bool `json:"cannot_write,omitempty"`
	// Foreign is true if its data is another database than the cluster's.
	Foreign bool `json:"foreign,omitempty"`
	// Rule is the Sync.Required that a primary's server has in force.
	Rule uint64 `json:"rule,omitempty"`
	// Followers are the members that a primary's server has caught up and streaming.
	Followers []string `json:"followers,omitempty"`
	// Settings is the version that its server has read.
	Settings uint64 `json:"settings,omitempty"`
	// FellBack says why its server is not on those settings, but on its last good ones.
	FellBack string    `json:"fell_back,omitempty"`
	Pending  []Pending `json:"pending,omitempty"`

	// VIP is the virtual IP of its node file. KeepsVIP is true while its host
	// has that address, and pgha cannot take it away.
	VIP      string `json:"vip,omitempty"`
	KeepsVIP bool   `json:"keeps_vip,omitempty"`

	Position wal.Position `json:"position,omitzero"`
	// Beat is the position in the newest beat that it has had.
	Beat wal.Position `json:"beat,omitzero"`
	// Lag is how far Position was behind Beat when it was read.
	Lag        int64        `json:"lag,omitempty"`
	Checkpoint wal.Position `json:"checkpoint,omitzero"`
	Oldest     wal.LSN      `json:"oldest,omitzero"`
	// SlotsReady is the last State.Index for which it had all its slots.
	SlotsReady uint64 `json:"slots_ready,omitempty"`

	// Unapplied is how far a standby's replay is behind Position.
	Unapplied int64 `json:"unapplied,omitempty"`
	// Restoring is true of a standby that does not stream, and has an archive to read.
	Restoring bool `json:"restoring,omitempty"`
	// API is where its HTTP API is. The agent fills it in; an older one does not.
	API string `json:"api,omitempty"`

	// Vetoed is like Unfit while it rests after a veto of its pre_promote hook, but gives way to --force.
	Vetoed string `json:"vetoed,omitempty"`
	// Unfit says why it cannot be primary, completing a sentence that starts with its name.
	Unfit    string   `json:"unfit,omitempty"`
	Reason   string   `json:"reason"`
	Warnings []string `json:"warnings,omitempty"`
}

// MemberState is one word for what a member's server is doing.
type MemberState string

// The states. Scripts read them from the status, so their values never change.
const (
	StateRunning   MemberState = "running" // a primary, or a witness
	StateStreaming MemberState = "streaming"
	StateWaiting   MemberState = "waiting" // a standby that is up but does not stream
	StateStarting  MemberState = "starting"
	StateStopping  MemberState = "stopping"
	StateStopped   MemberState = "stopped"
	StateCloning   MemberState = "cloning"
	StateRewinding MemberState = "rewinding"
	StateUnknown   MemberState = "unknown"
)

// standbyUp is true of a standby that answers, whether or not it streams.
func (s MemberState) standbyUp() bool { return s == StateStreaming || s == StateWaiting }

// Follows is true of a standby that does its part.
func (r Report) Follows() bool { return r.State == StateStreaming || r.Delaying }

// A report travels in one packet.
const (
	maxText     = 500
	maxWarnings = 4
)

// describe is the part of the report that follows from the observation.
func (d *decision) describe() Report {
	r := Report{
		Index: d.State.Index, Applied: d.Raft.Applied, Epoch: d.State.Lock.Epoch, Hears: d.hears(),
		Stopping: d.Stopping || d.Removed, State: d.memberState(), Beat: d.Heard.Position,
	}
	if d.Self.Witness {
		if d.Raft.Problem != "" {
			r.Unfit = cannotStore
		}
		return r
	}
	r.Unfit = d.unfit()
	r.Serving = d.leased() && r.State == StateRunning
	if d.ownData() && !d.rebuilding() {
		r.Position, r.Checkpoint, r.Oldest = d.Data.Position, d.Data.Checkpoint, d.Data.Oldest
	}
	if d.Server.Well != d.lagAt {
		d.ownLag, d.lagAt = d.lag(r.Position, r.Beat), d.Server.Well
	}
	if r.Position.Known() && !r.Serving {
		r.Lag = d.ownLag
	}
	if r.State.standbyUp() && d.Server.Version != 0 {
		r.Unapplied = d.Server.Replayed.Behind(r.Position.LSN)
		r.Restoring = d.Server.Restores && d.Server.Upstream.Host == ""
	}
	for _, m := range d.State.Members {
		if r.Serving && d.streamsHere(m.ID) {
			r.Followers = append(r.Followers, m.ID)
		}
	}
	r.Slots, r.Unarchived = d.describeSlots(), d.unarchived()
	r.Delaying = r.State == StateWaiting && d.catchingUpOnDelay() && d.accepted(r.Position)
	r.HandsOff = d.handsOff() && (!d.leased() || d.Lease.Tenure.Unfenced)
	r.CannotWrite = d.State.Paused && d.Server.Seen && !d.writable()
	if d.runs.fallback != 0 && d.Server.Answers {
		r.FellBack = clip(d.runs.fallbackCause)
	}
	r.Detached, r.Foreign, r.Settings, r.Pending = d.detached(), d.foreign(), d.Server.Settings, d.pending()
	return r
}

func (d *decision) report() Report {
	r := d.own
	r.SlotsReady, r.Unfit, r.Reason = d.slotsReady, clip(r.Unfit), d.reason
	for _, kind := range []JobKind{JobClone, JobRewind} {
		if job := d.Jobs[kind]; job.Running && job.Progress != "" {
			r.Reason += ": " + job.Progress
		}
	}
	r.Reason = clip(r.Reason)
	r.Warnings = slices.Concat(r.Warnings, d.hostWarnings())
	r.Warnings = r.Warnings[:min(len(r.Warnings), maxWarnings)]
	return r
}

func clip(text string) string { return shorten(text, maxText) }

// shorten keeps the end too: that is where the next command is.
func shorten(text string, limit int) string {
	if len(text) <= limit {
		return text
	}
	return strings.ToValidUTF8(text[:limit/2]+" ... "+text[len(text)-limit/2:], "")
}

// warn adds a warning, about this member or on its behalf, to everyone's status.
func (d *decision) warn(format string, args ...any) {
	d.own.Warnings = append(d.own.Warnings, clip(fmt.Sprintf(format, args...)))
}

func (d *decision) memberState() MemberState {
	server := d.Server
	answers := server.Seen && server.Answers
	switch {
	case d.Self.Witness:
		return StateRunning
	case d.Jobs[JobClone].Running:
		return StateCloning
	case d.Jobs[JobRewind].Running:
		return StateRewinding
	case server.Unguarded != "":
		return StateUnknown
	case !server.Up:
		return StateStopped
	case server.Stopping:
		return StateStopping
	case answers && server.Primary:
		return StateRunning
	case answers && d.streamsFromPrimary():
		return StateStreaming
	case answers:
		return StateWaiting
	case server.Seen && server.Problem != "":
		return StateUnknown
	}
	return StateStarting
}

// ReportOf returns a member's report if it is recent: the member is reachable.
// Half a ttl, so that a dead holder's last words are stale by the election.
func (o *Observation) ReportOf(id string, own Report) (Report, bool) {
	if id == o.Self.ID {
		return own, true
	}
	peer := o.Peers[id]
	if peer.At == 0 || o.Now.Sub(peer.At) >= o.ttl()/2 {
		return Report{}, false
	}
	return peer.Report, true
}

func (d *decision) reachable(id string) (Report, bool) { return d.ReportOf(id, d.own) }

// reachableVoters counts those of the electorate, but for one.
func (d *decision) reachableVoters(except string) (count int) {
	for _, id := range d.State.Lock.Electorate.Voters {
		if _, ok := d.reachable(id); ok && id != except {
			count++
		}
	}
	return count
}

// contact is a member with its recent report.
type contact struct {
	raftfsm.Member
	Report
}

// others lists the reachable members with data, but for this one.
func (d *decision) others() []contact {
	var found []contact
	for _, m := range d.State.Members {
		if r, ok := d.reachable(m.ID); ok && !m.Witness && m.ID != d.Self.ID {
			found = append(found, contact{m, r})
		}
	}
	return found
}

// livePrimary returns the primary if it serves the epoch in this member's
// state. That proves the state current enough to judge data by.
func (d *decision) livePrimary() (contact, bool) {
	s := d.State
	m, _ := s.Member(s.Primary.ID)
	r, ok := d.reachable(m.ID)
	return contact{m, r}, ok && r.Serving && r.Epoch == s.Lock.Epoch && s.Lock.Holder == m.ID &&
		s.Lock.Served && s.Primary.Reserved == 0 && r.Position.Timeline == s.Primary.History.Current()
}
