package ha

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/raftfsm"
)

// Status is the cluster as one member sees it. Scripts read its JSON form, so
// fields are only ever added.
type Status struct {
	Cluster string `json:"cluster"`
	// Member is the one that answers.
	Member          string          `json:"member"`
	Primary         *string         `json:"primary"`
	Paused          bool            `json:"paused"`
	Quorum          bool            `json:"quorum"`
	SynchronousMode config.SyncMode `json:"synchronous_mode"`
	RaftLeader      *string         `json:"raft_leader"`
	Healthy         bool            `json:"healthy"`
	Failover        Failover        `json:"failover"`
	Warnings        []string        `json:"warnings"`
	Scheduled       []Scheduled     `json:"scheduled"`
	Members         []MemberStatus  `json:"members"`
}

// Scheduled is a switchover or a restart that waits for its time.
type Scheduled struct {
	Kind string    `json:"kind"`
	At   time.Time `json:"at"`
	// Members is empty where they are chosen at that time.
	Members []string `json:"members"`
}

// Failover says what would happen if the primary died now. With no primary, it
// says what the cluster waits for.
type Failover struct {
	Ready       bool    `json:"ready"`
	Candidate   *string `json:"candidate"`
	BytesAtRisk int64   `json:"bytes_at_risk"`
	Reason      string  `json:"reason"`
}

// MemberStatus is one member. What is not known of it is null.
type MemberStatus struct {
	Name           string         `json:"name"`
	ID             string         `json:"id"`
	Address        string         `json:"address"`
	Role           Role           `json:"role"`
	State          MemberState    `json:"state"`
	Alive          bool           `json:"alive"`
	Voter          bool           `json:"voter"`
	Timeline       *uint32        `json:"timeline"`
	LSN            *string        `json:"lsn"`
	LagBytes       *int64         `json:"lag_bytes"`
	Reason         string         `json:"reason"`
	PendingRestart []facts.Change `json:"pending_restart"`
	// Trouble completes a sentence that starts with its name, if it keeps the cluster from being healthy.
	Trouble string `json:"trouble"`
}

// Role is a member's part in the cluster.
type Role string

// The roles.
const (
	RolePrimary Role = "primary"
	RoleSync    Role = "sync_standby"
	RoleQuorum  Role = "quorum_standby"
	RoleReplica Role = "replica"
	RoleWitness Role = "witness"
)

// Assess sums up an observation, given this member's latest report.
func Assess(o Observation, own Report) Status {
	d := &decision{Observation: o, own: own}
	s := Status{Cluster: d.State.Cluster.Name, Member: d.Self.Name, Paused: d.State.Paused, Quorum: d.quorum()}
	s.SynchronousMode, s.Scheduled, s.Warnings = d.State.Settings.SynchronousMode, d.scheduled(), []string{}
	if s.Quorum {
		s.RaftLeader = new(d.State.Name(d.Raft.Leader))
	} else {
		s.Warnings = append(s.Warnings, fmt.Sprintf("%s has no quorum: what it shows may be out of date, and there can be no failover", d.Self.Name))
	}
	_, live := d.livePrimary()
	s.Healthy = s.Quorum && live
	if live && !d.syncSettled() {
		s.Healthy = false
		s.Warnings = append(s.Warnings, "the synchronous standbys are changing")
	}
	for _, m := range d.State.Members {
		member, trouble := d.assessMember(m)
		if member.Role == RolePrimary {
			s.Primary = new(m.Name)
		}
		if member.Trouble = trouble; trouble != "" {
			s.Healthy = false
			s.Warnings = append(s.Warnings, m.Name+" "+trouble)
		}
		report, _ := d.reachable(m.ID)
		s.Warnings = append(s.Warnings, report.Warnings...)
		if lacked := d.lackedSlots(report); report.State == StateStreaming && !m.Tags.NoFailover && len(lacked) > 0 {
			s.Warnings = append(s.Warnings, fmt.Sprintf("a failover to %s would lose the slot %s, of which it has no copy yet", m.Name, strings.Join(lacked, ", ")))
		}
		if report.FellBack != "" {
			s.Warnings = append(s.Warnings, fmt.Sprintf("%s runs on its last good configuration, as PostgreSQL did not start on the new one (%s): correct that with `pgha config`",
				m.Name, report.FellBack))
		}
		s.Members = append(s.Members, member)
	}
	if len(d.State.Lock.Electorate.Voters) == 2 {
		limit := "two voters cannot fail over by themselves"
		if d.State.Synchronous() {
			limit += ", and commits block while the standby is away"
		}
		s.Warnings = append(s.Warnings, limit+": join a third node, or a witness")
	}
	if commit := d.State.Settings.Parameters["synchronous_commit"]; d.State.Synchronous() && slices.Contains([]string{"off", "local", "false", "no", "0"}, strings.ToLower(commit)) {
		s.Warnings = append(s.Warnings, "synchronous_commit is "+commit+", so commits do not wait for the standbys and a failover can lose them")
	}
	s.Failover = d.assessFailover(s.Primary != nil)
	return s
}

func (d *decision) assessMember(m raftfsm.Member) (status MemberStatus, trouble string) {
	r, reachable := d.reachable(m.ID)
	status = MemberStatus{
		Name: m.Name, ID: m.ID, Address: m.Address, Role: d.standbyRole(m.ID), State: r.State,
		Alive: reachable || d.Peers[m.ID].Alive, Voter: m.Voter, Reason: r.Reason, PendingRestart: []facts.Change{},
	}
	for _, p := range r.Pending {
		status.PendingRestart = append(status.PendingRestart, p.Change)
	}
	switch {
	case m.Witness:
		status.Role = RoleWitness
	case r.Serving && r.Epoch >= d.State.Lock.Epoch:
		status.Role = RolePrimary
	}
	if r.Position.Known() {
		status.Timeline, status.LSN = new(r.Position.Timeline), new(r.Position.LSN.String())
		status.LagBytes = new(d.lagOf(r))
	}
	primary, live := d.livePrimary()
	switch {
	case !reachable:
		status.State, status.Reason = StateUnknown, "its agent does not answer"
		if status.Alive {
			status.Reason = d.Self.Name + " does not hear from its agent"
		}
		if m.ID == d.State.Primary.ID {
			status.Reason = "was the last primary; " + status.Reason
		}
		return status, "is not reachable"
	case m.Leaving:
		return status, "is leaving"
	case r.Stopping:
		return status, "is shutting down"
	case status.Role != RolePrimary && !m.Witness && !r.Follows():
		return status, "is not streaming"
	case live && m.ID != primary.ID && r.Lag > 0 && !r.Relayed && !r.Delaying && !slices.Contains(primary.Followers, m.ID):
		// A WAL receiver that hangs goes on saying that it streams.
		return status, "is behind, and " + primary.Name + " does not see it streaming"
	case r.Unfit != "":
		return status, r.Unfit
	case d.State.IsUnfenced(m.ID) && !d.State.Paused:
		return status, "is still unfenced"
	case !m.Voter || !slices.Contains(d.State.Lock.Electorate.Voters, m.ID):
		return status, "does not vote yet"
	}
	return status, ""
}

// standbyRole is a member's role as long as it is not the primary.
func (o *Observation) standbyRole(id string) Role {
	switch sync := o.State.Sync; {
	case !slices.Contains(sync.Standbys, id):
		return RoleReplica
	case sync.Rule.Quorum || sync.Overlap() > 1:
		return RoleQuorum
	}
	return RoleSync
}

func (d *decision) scheduled() []Scheduled {
	list := []Scheduled{}
	if t := d.State.Transfer; t.ID != 0 && !t.Underway() {
		list = append(list, Scheduled{"switchover", t.At, d.State.Names(slices.DeleteFunc([]string{t.Candidate}, func(id string) bool { return id == "" }))})
	}
	for _, r := range d.State.Restarts {
		list = append(list, Scheduled{"restart", r.At, append([]string{}, r.Names...)})
	}
	return list
}
