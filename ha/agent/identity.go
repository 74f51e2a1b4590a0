package agent

import (
	"fmt"
	"path/filepath"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/transport"
)

// CheckNodeFile refuses a node file that does not describe the member in its state_dir.
func CheckNodeFile(node config.Node) error {
	var stored nodeRecord
	_, state := Stored(node.StateDir)
	if state == nil || readVersioned(filepath.Join(node.StateDir, recordFile), &stored) != nil {
		return nil // the agent starts, and says what it finds
	}
	return describes(node, state, stored.ID)
}

func describes(node config.Node, state *raftfsm.State, id string) error {
	if was, ok := state.Member(id); ok && (was.Name != node.Name || was.Witness != node.Witness || state.Cluster.Name != node.Cluster) {
		return fmt.Errorf("%w: state_dir belongs to name = %q, cluster = %q, witness = %t; put those back in %s. To change them, run `pgha leave` and join again",
			ErrConfig, was.Name, state.Cluster.Name, was.Witness, node.Path)
	}
	return nil
}

// checkIdentity refuses to be a member that the node file does not describe,
// or one that is running elsewhere from the disk that this one was copied from.
func (m *member) checkIdentity(state *raftfsm.State) error {
	was, ok := state.Member(m.id)
	if err := describes(m.Node, state, m.id); err != nil || !ok || was.Address == m.Node.Advertise {
		return err
	}
	m.port.Become(transport.Identity{Cluster: state.Cluster.ID, Node: m.id}, state.Removed)
	conn, err := m.port.Dial(m.ctx, was.Address, m.id, transport.Calls)
	if err != nil {
		return nil
	}
	_ = conn.Close()
	return fmt.Errorf("%w: %s is running at %s, and this state_dir is a copy of its own: empty %s, set another name, and run `pgha join`",
		ErrConfig, was.Name, was.Address, m.Node.StateDir)
}
