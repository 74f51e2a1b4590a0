package ha

import (
	"fmt"
	"strings"
	"time"

	"github.com/pgha/pgha/raftfsm"
)

// keepVoters is the Raft leader's share: it brings Raft's peers in line with
// the member records, one change at a time.
func (d *decision) keepVoters() {
	if d.Raft.Peers == nil || !d.idle(JobVoters, 200*time.Millisecond) {
		return
	}
	if next, ok := d.nextRaftLeader(); ok && (d.Stopping || d.member().Leaving) {
		d.do(HandLeadership{next})
		return
	}
	for _, m := range d.State.Members {
		voter, peer := d.Raft.Peers[m.ID]
		switch {
		case m.Leaving && (d.State.Needs(m.ID) || m.ID == d.Self.ID):
		case m.Leaving && peer:
			d.do(RemovePeer{m.ID})
			return
		case m.Leaving:
			d.propose(raftfsm.RemoveMember{ID: m.ID})
		case !peer || !voter && d.readyToVote(m):
			d.do(AddPeer{Node: m.Node, Voter: peer})
			return
		case voter && !m.Voter:
			d.propose(raftfsm.MarkVoter{ID: m.ID})
		}
	}
}

// readyToVote is true once a member has the Raft log. Where its vote would
// raise the quorum, it must also stream: a join that fails halfway must not
// leave the cluster depending on it.
func (d *decision) readyToVote(m raftfsm.Member) bool {
	voters := 0
	for _, voter := range d.Raft.Peers {
		if voter {
			voters++
		}
	}
	r, ok := d.reachable(m.ID)
	return ok && !r.Stopping && r.Applied >= m.Joined && (m.Witness || r.State == StateStreaming || voters%2 == 0)
}

// nextRaftLeader is whom this member, if it leads Raft, could pass that on to.
func (d *decision) nextRaftLeader() (raftfsm.Node, bool) {
	for _, m := range d.State.Members {
		if r, ok := d.reachable(m.ID); ok && !r.Stopping && !m.Leaving && d.Raft.Peers[m.ID] && m.ID != d.Self.ID {
			return m.Node, true
		}
	}
	return raftfsm.Node{}, false
}

// keepOwnRecord publishes a change to this member's node file. It does not wait
// for a quorum, which a member at a new address cannot see.
func (d *decision) keepOwnRecord() {
	record, self := d.member().Node, d.Self
	same := record.Address == self.Address && record.Host == self.Host && record.Port == self.Port && record.Tags.Equal(self.Tags)
	if !same && !d.proposed && !d.Removed && d.idle(JobPropose, time.Second) {
		d.do(Propose{raftfsm.UpdateMember{Node: self}})
	}
}

// CheckLeave says why a member must not leave now, if so.
func CheckLeave(o Observation, own Report, leaver raftfsm.Member) error {
	d := &decision{Observation: o, own: own}
	if !d.quorum() {
		return errNoQuorum
	}
	var voters, data int
	var away []string
	for _, m := range d.State.Members {
		if !m.Voter || m.Leaving || m.ID == leaver.ID {
			continue
		}
		voters++
		if !m.Witness {
			data++
		}
		if _, ok := d.reachable(m.ID); !ok {
			away = append(away, m.Name)
		}
	}
	_, live := d.livePrimary()
	switch {
	case data == 0:
		return fmt.Errorf("%s is the last member with data, and cannot leave", leaver.Name)
	case voters-len(away) <= voters/2:
		return fmt.Errorf("without %s the cluster would lose its quorum, as %s cannot be reached: bring that back, or run `pgha leave %s` first",
			leaver.Name, strings.Join(away, " and "), away[0])
	case !live && d.State.Needs(leaver.ID):
		return fmt.Errorf("%s cannot leave while there is no primary: see `pgha status`", leaver.Name)
	case leaver.ID == d.State.Primary.ID && d.State.Paused:
		return fmt.Errorf("%s is the primary, and the cluster is paused: run `pgha switchover --candidate NAME` first", leaver.Name)
	case leaver.ID == d.State.Primary.ID && !d.canHandOver():
		return fmt.Errorf("%s is the primary, and no standby is ready to take over: see `pgha status`", leaver.Name)
	}
	return nil
}

// CheckAdmission says why a node must not join, if so. A member with the
// node's name and address is that node before it was wiped: it is returned, and
// must leave first.
func CheckAdmission(s *raftfsm.State, cluster string, node raftfsm.Node) (predecessor raftfsm.Member, err error) {
	if cluster != s.Cluster.Name {
		return predecessor, fmt.Errorf("the cluster there is named %s, but the node file says cluster = %q", s.Cluster.Name, cluster)
	}
	if old, ok := s.Named(node.Name); ok && old.ID != node.ID && old.Address == node.Address {
		return old, nil
	}
	return predecessor, s.Clash(node)
}
