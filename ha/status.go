package ha

import (
	"fmt"
	"slices"

	"github.com/pgha/pgha/raftfsm"
)

// Status is the cluster as one member sees it. Scripts read its JSON form, so
// fields are only ever added.
type Status struct {
	Cluster string `json:"cluster"`
	// Member is the one that answers.
	Member     string         `json:"member"`
	Primary    *string        `json:"primary"`
	Paused     bool           `json:"paused"`
	Quorum     bool           `json:"quorum"`
	RaftLeader *string        `json:"raft_leader"`
	Healthy    bool           `json:"healthy"`
	Failover   Failover       `json:"failover"`
	Warnings   []string       `json:"warnings"`
	Members    []MemberStatus `json:"members"`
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
	Name     string      `json:"name"`
	ID       string      `json:"id"`
	Address  string      `json:"address"`
	Role     Role        `json:"role"`
	State    MemberState `json:"state"`
	Alive    bool        `json:"alive"`
	Voter    bool        `json:"voter"`
	Timeline *uint32     `json:"timeline"`
	LSN      *string     `json:"lsn"`
	LagBytes *int64      `json:"lag_bytes"`
	Reason   string      `json:"reason"`
}

// Role is a member's part in the cluster.
type Role string

// The roles.
const (
	RolePrimary Role = "primary"
	RoleReplica Role = "replica"
	RoleWitness Role = "witness"
)

// Assess sums up an observation, given this member's latest report.
func Assess(o Observation, own Report) Status {
	d := &decision{Observation: o, own: own}
	s := Status{Cluster: d.State.Cluster.Name, Member: d.Self.Name, Paused: d.State.Paused, Quorum: d.quorum(), Warnings: []string{}}
	if s.Quorum {
		s.RaftLeader = new(d.State.Name(d.Raft.Leader))
	} else {
		s.Warnings = append(s.Warnings, fmt.Sprintf("%s has no quorum: what it shows may be out of date, and there can be no failover", d.Self.Name))
	}
	_, live := d.livePrimary()
	s.Healthy = s.Quorum && live
	for _, m := range d.State.Members {
		member, trouble := d.assessMember(m)
		if member.Role == RolePrimary {
			s.Primary = new(m.Name)
		}
		if trouble != "" {
			s.Healthy = false
			s.Warnings = append(s.Warnings, m.Name+" "+trouble)
		}
		report, _ := d.reachable(m.ID)
		s.Warnings = append(s.Warnings, report.Warnings...)
		s.Members = append(s.Members, member)
	}
	if len(d.State.Lock.Electorate.Voters) == 2 {
		s.Warnings = append(s.Warnings, "two voters cannot fail over by themselves: join a third node, or a witness")
	}
	s.Failover = d.assessFailover(s.Primary != nil)
	return s
}

func (d *decision) assessMember(m raftfsm.Member) (status MemberStatus, trouble string) {
	r, reachable := d.reachable(m.ID)
	status = MemberStatus{
		Name: m.Name, ID: m.ID, Address: m.Address, Role: RoleReplica, State: r.State,
		Alive: reachable || d.Peers[m.ID].Alive, Voter: m.Voter, Reason: r.Reason,
	}
	switch {
	case m.Witness:
		status.Role = RoleWitness
	case r.Serving && r.Epoch >= d.State.Lock.Epoch:
		status.Role = RolePrimary
	}
	if r.Position.Known() {
		status.Timeline, status.LSN = new(r.Position.Timeline), new(r.Position.LSN.String())
		status.LagBytes = new(d.lag(r.Position, d.lastKnownPosition()))
		if status.Role == RolePrimary {
			status.LagBytes = new(int64(0))
		}
	}
	switch {
	case !reachable:
		status.State, status.Reason = StateUnknown, "its agent does not answer"
		if status.Alive {
			status.Reason = d.Self.Name + " does not hear from its agent"
		}
		return status, "is not reachable"
	case m.Leaving:
		return status, "is leaving"
	case r.Stopping:
		return status, "is shutting down"
	case status.Role == RoleReplica && r.State != StateStreaming:
		return status, "is not streaming"
	case r.Unfit != "":
		return status, r.Unfit
	case !m.Voter || !slices.Contains(d.State.Lock.Electorate.Voters, m.ID):
		return status, "does not vote yet"
	}
	return status, ""
}

func (d *decision) assessFailover(serving bool) Failover {
	lock := d.State.Lock
	dying := ""
	if serving {
		dying = lock.Holder
	}
	survivors := 0
	for _, id := range lock.Electorate.Voters {
		if _, ok := d.reachable(id); ok && id != dying {
			survivors++
		}
	}
	f := d.field(dying)
	_, holderAnswers := d.reachable(lock.Holder)
	switch {
	case !serving && holderAnswers && d.own.Hears:
		return Failover{Reason: d.State.Name(lock.Holder) + " has the lock, and does not take writes yet"}
	case !d.quorum():
		return Failover{Reason: "there is no quorum: more than half of the voters must be up and reach each other"}
	case len(f.eligible) == 0:
		return Failover{Reason: f.whyNone()}
	case survivors < lock.Electorate.Majority():
		return Failover{Reason: fmt.Sprintf("a failover takes %d of the %d voters, and only %d would be left",
			lock.Electorate.Majority(), len(lock.Electorate.Voters), survivors)}
	}
	best := f.eligible[0]
	return Failover{
		Ready: true, Candidate: &best.Name, BytesAtRisk: d.lag(best.Position, f.target),
		Reason: best.Name + " has the most WAL of those eligible; replication is asynchronous",
	}
}
