package store

import (
	"encoding/json"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/pgha/pgha/raftfsm"
)

// fsm adapts raftfsm.State to Raft.
type fsm struct {
	view  *view
	state atomic.Pointer[raftfsm.State]
	// stuck is set at the first entry that cannot be read. Nothing is applied after it.
	stuck atomic.Bool
}

func newFSM(view *view) *fsm {
	f := &fsm{view: view}
	f.state.Store(&raftfsm.State{})
	return f
}

// outcome is what came of a command.
type outcome struct {
	State   *raftfsm.State `json:"state"`
	Refusal string         `json:"refusal,omitempty"`
}

func (f *fsm) Apply(log *raft.Log) any {
	command, at, err := raftfsm.Decode(log.Data)
	if err != nil || f.stuck.Load() {
		f.stuck.Store(true)
		return nil
	}
	state, err := f.state.Load().Apply(log.Index, command, at)
	f.state.Store(state)
	f.view.offer(state)
	if err != nil {
		return outcome{state, err.Error()}
	}
	return outcome{State: state}
}

// StoreConfiguration lets Raft take a snapshot right after a change of voters.
func (f *fsm) StoreConfiguration(uint64, raft.Configuration) {}

func (f *fsm) Snapshot() (raft.FSMSnapshot, error) {
	if f.stuck.Load() {
		return nil, raftfsm.ErrUnreadable
	}
	return snapshot{f.state.Load()}, nil
}

func (f *fsm) Restore(source io.ReadCloser) error {
	state := &raftfsm.State{}
	if err := json.NewDecoder(source).Decode(state); err != nil {
		return fmt.Errorf("read the snapshot: %w", err)
	}
	if state.Format != raftfsm.Format {
		return raftfsm.ErrUnreadable
	}
	f.state.Store(state)
	f.stuck.Store(false)
	f.view.offer(state)
	return nil
}

type snapshot struct{ state *raftfsm.State }

func (s snapshot) Persist(sink raft.SnapshotSink) error { return json.NewEncoder(sink).Encode(s.state) }

func (snapshot) Release() {}
