package ha

import (
	"slices"
	"time"

	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// PatroniVersion is the release whose API pgha follows. Clients choose their rules by it.
const PatroniVersion = "4.1.0"

// Portrait is a member in Patroni's terms, for the clients and monitors that were written for those.
type Portrait struct {
	// Role is its server's, whoever has the lock: primary, replica, uninitialized or witness.
	Role  Role
	State PatroniState
	// Replication is "streaming", "in archive recovery" or empty.
	Replication string

	// Alive is false if the agent's loop is stuck. Nothing below vouches for the member then.
	Alive bool
	// Leader has a live lease, and Primary a writable server too.
	Leader, Primary bool
	// Replica is a standby that answers, on the cluster's history, and is not about to stop.
	Replica bool
	// InTouch is false if it is cut off, and so knows neither its lag nor whether it is synchronous.
	InTouch      bool
	Sync, Quorum bool

	// Position is where its WAL ends. ReceiveLag and ReplayLag are a standby's, and nil if unknown.
	Position              wal.Position
	ReceiveLag, ReplayLag *int64
	// SystemID is that of its own data, if it has any.
	SystemID string
	// Server is nil unless PostgreSQL answers.
	Server  *facts.Live
	Pending []Pending

	Paused, Unlocked, FailsafeActive bool
	// LastSeen is when it last heard a majority of the voters, or zero.
	LastSeen time.Time
}

// RoleUninitialized is that of a node with no data, in a Portrait.
const RoleUninitialized Role = "uninitialized"

// PatroniState is Patroni's word for what a server is doing.
type PatroniState string

// Those of Patroni's states that a member can be in.
const (
	PatroniCreating PatroniState = "creating replica"
	PatroniRunning  PatroniState = "running"
	PatroniStarting PatroniState = "starting"
	PatroniStopping PatroniState = "stopping"
	PatroniStopped  PatroniState = "stopped"
	PatroniCrashed  PatroniState = "crashed"
	PatroniUnknown  PatroniState = "unknown"
)

// Number is the value of the metric patroni_postgres_state.
func (s PatroniState) Number() int {
	if n, ok := patroniNumbers[s]; ok {
		return n
	}
	return -1
}

var patroniNumbers = map[PatroniState]int{
	PatroniCreating: 4, PatroniRunning: 5, PatroniStarting: 6, PatroniStopping: 11, PatroniStopped: 12, PatroniCrashed: 14,
}

func (s MemberState) patroni() PatroniState {
	switch s {
	case StateRunning, StateStreaming, StateWaiting:
		return PatroniRunning
	case StateCloning:
		return PatroniCreating
	case StateStarting:
		return PatroniStarting
	case StateStopping:
		return PatroniStopping
	case StateStopped, StateRewinding:
		return PatroniStopped
	default:
		return PatroniUnknown
	}
}

func (r Report) replication() string {
	switch {
	case r.State == StateStreaming:
		return "streaming"
	case r.Restoring:
		return "in archive recovery"
	}
	return ""
}

// Outsider is the Portrait of a node that is in no cluster, or has yet to look at its server.
func Outsider() Portrait {
	return Portrait{Role: RoleUninitialized, State: PatroniStopped, Alive: true, Unlocked: true}
}

// minPatience keeps a short ttl from making a busy host look stuck.
const minPatience = 3 * time.Second

// Portray describes this member at o.Now, from what it observed and reported at decided.
func Portray(o Observation, own Report, decided lease.Instant) Portrait {
	d := &decision{Observation: o, own: own}
	patience := max(d.ttl(), minPatience)
	p := Portrait{
		Role: RoleReplica, State: own.State.patroni(), Alive: d.Now.Sub(decided) < patience,
		Position: own.Position, SystemID: d.Data.SystemID, Pending: own.Pending, Paused: d.State.Paused, Unlocked: !own.Hears,
	}
	if at := d.heardMajority(decided); at != 0 {
		p.LastSeen = d.Wall.Add(at.Sub(decided))
	}
	switch {
	case d.Self.Witness:
		p.Role, p.State = RoleWitness, PatroniStopped
		return p
	case d.Data.SystemID == "" || d.cloneIsDue():
		p.Role = RoleUninitialized
	case own.State == StateRunning || !own.State.standbyUp() && !d.Data.Standby:
		p.Role = RolePrimary
	}

	lock := d.State.Lock
	p.Leader = p.Alive && lock.Holder == d.Self.ID && d.Lease.Tenure.Epoch == lock.Epoch && d.Now < d.Lease.Until
	p.Primary, p.FailsafeActive = p.Leader && own.Serving, p.Leader && !d.quorum() && d.State.Settings.FailsafeMode
	switch {
	// The lease speaks for a primary's health. A probe that hangs leaves a standby's last answer standing.
	case !p.Alive || own.State.standbyUp() && d.Now.Sub(d.Server.Well) >= patience:
		p.State = PatroniUnknown
	case own.State == StateStopped && d.Server.Crash != "":
		p.State = PatroniCrashed
	}
	if p.State != PatroniRunning {
		return p
	}
	if d.Server.Version != 0 {
		p.Server = &d.Server.Live
	}
	p.InTouch = p.Leader || d.inTouch()
	if !own.State.standbyUp() {
		return p
	}
	p.Replication = own.replication()
	p.Replica = !own.Stopping && d.accepted(own.Position)
	if p.InTouch {
		role := d.standbyRole(d.Self.ID)
		p.Sync, p.Quorum = role == RoleSync, role == RoleQuorum
		p.ReceiveLag, p.ReplayLag = d.lags(own, d.Server.Offered)
	}
	return p
}

// heardMajority is when this member last had news of more than half of the voters, or 0.
func (o *Observation) heardMajority(self lease.Instant) lease.Instant {
	var heard []lease.Instant
	for _, id := range o.State.Lock.Electorate.Voters {
		if id == o.Self.ID {
			heard = append(heard, self)
		} else {
			heard = append(heard, o.Peers[id].At)
		}
	}
	if len(heard) == 0 {
		return 0
	}
	slices.Sort(heard)
	return heard[(len(heard)-1)/2]
}

// inTouch is true if no primary can be writing without this member's knowledge.
// Of a majority, either one hears the holder and passes its position on, or
// there is no lease. In pause a primary needs none, and only the stream tells.
func (d *decision) inTouch() bool {
	if d.Now < d.Heard.Until {
		return true
	} else if d.State.Paused {
		return d.own.State == StateStreaming
	}
	at := d.heardMajority(d.Now)
	return at != 0 && d.Now.Sub(at) < d.ttl()
}

// lags are nil for a member that has no place on the cluster's history.
func (d *decision) lags(r Report, offered wal.LSN) (receive, replay *int64) {
	if !d.accepted(r.Position) {
		return nil, nil
	}
	lag := max(d.lagOf(r), r.Position.LSN.Behind(offered))
	return &lag, new(lag + r.Unapplied)
}

// Likeness is what any member knows of one that has data, in Patroni's terms.
type Likeness struct {
	raftfsm.Member
	// Role is RolePrimary for the holder of the lease, even while its server is down.
	Role  Role
	State PatroniState
	// Replication is as in a Portrait, and API as in its last report.
	Replication, API string
	// Position and Replayed are zero if unknown, and the lags nil.
	Position              wal.Position
	Replayed              wal.LSN
	ReceiveLag, ReplayLag *int64
	Pending               []Pending
}

// PortrayAll describes the members with data, by name. self is this member's Portrait.
func PortrayAll(o Observation, own Report, self Portrait) []Likeness {
	d := &decision{Observation: o, own: own}
	inTouch := self.Leader || d.inTouch()
	members, _ := d.State.DataMembers(nil)
	var all []Likeness
	for _, m := range members {
		r, reachable := d.reachable(m.ID)
		l := Likeness{
			Member: m, Role: d.standbyRole(m.ID), State: r.State.patroni(), Replication: r.replication(),
			API: d.Peers[m.ID].API, Position: r.Position, Pending: r.Pending,
		}
		leads := reachable && d.State.Lock.Holder == m.ID && d.Now < d.Heard.Until
		if m.ID == d.Self.ID {
			l.State, l.Replication, leads = self.State, self.Replication, self.Leader
		}
		if leads {
			l.Role = RolePrimary
		} else if r.State.standbyUp() {
			l.Replayed = r.Position.LSN - wal.LSN(r.Unapplied)
			if inTouch {
				l.ReceiveLag, l.ReplayLag = d.lags(r, 0)
			}
		}
		all = append(all, l)
	}
	return all
}
