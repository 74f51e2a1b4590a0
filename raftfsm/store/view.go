package store

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/raftfsm"
)

const stateFile = "state.json"

type storedState struct {
	Owner string         `json:"owner"`
	State *raftfsm.State `json:"state"`
}

// Load reads the last state that the member self stored in dir.
func Load(dir, self string) (*raftfsm.State, error) {
	path := filepath.Join(dir, stateFile)
	content, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var stored storedState
	switch err := json.Unmarshal(content, &stored); {
	case err != nil || stored.State == nil || stored.Owner != self:
		return nil, fmt.Errorf("%s is damaged, or another node's: move %s away, start the agent and run `pgha join` again", path, dir)
	case stored.State.Format != raftfsm.Format:
		return nil, fmt.Errorf("%s has format %d, which this version of pgha does not know: upgrade it", path, stored.State.Format)
	}
	return stored.State, nil
}

func save(dir, self string, state *raftfsm.State) error {
	content, err := json.Marshal(storedState{self, state})
	if err != nil {
		return err
	}
	return durable.WriteFile(filepath.Join(dir, stateFile), content)
}

// view is the state that the agent reads. Every committed state is as good as
// any other with its index, so the view takes the newest from wherever it
// comes: the local FSM, the reply to a forwarded command, or a peer. It shows
// one only once it is on disk. A restarted FSM, which is empty until there is a
// quorum and then replays the past, therefore never shows through.
type view struct {
	cfg     Config
	current atomic.Pointer[raftfsm.State]
	offered chan struct{}

	mu        sync.Mutex
	newest    *raftfsm.State
	published chan struct{} // closed and replaced when current changes
	saveErr   error
}

func newView(cfg Config, state *raftfsm.State) *view {
	v := &view{cfg: cfg, newest: state, offered: make(chan struct{}, 1), published: make(chan struct{})}
	v.current.Store(state)
	return v
}

// offer never blocks.
func (v *view) offer(state *raftfsm.State) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if state == nil || state.Index <= v.newest.Index || state.Format != raftfsm.Format || state.Cluster.ID != v.newest.Cluster.ID {
		return
	}
	v.newest = state
	select {
	case v.offered <- struct{}{}:
	default:
	}
}

func (v *view) publish(ctx context.Context) {
	var retry <-chan time.Time
	for {
		select {
		case <-v.offered:
		case <-retry:
		case <-ctx.Done():
			return
		}
		v.mu.Lock()
		state := v.newest
		v.mu.Unlock()
		if state == v.current.Load() {
			continue
		}
		err := save(v.cfg.Dir, v.cfg.Self, state)

		v.mu.Lock()
		if v.saveErr = err; err == nil {
			v.current.Store(state)
			close(v.published)
			v.published = make(chan struct{})
		} else {
			retry = time.After(time.Second)
		}
		v.mu.Unlock()
		v.cfg.Changed()
	}
}

// reach waits until the view shows index.
func (v *view) reach(ctx context.Context, index uint64) error {
	for {
		v.mu.Lock()
		published := v.published
		v.mu.Unlock()
		if v.current.Load().Index >= index {
			return nil
		}
		select {
		case <-published:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (v *view) problem() string {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.saveErr != nil {
		return "cannot store the cluster's state: " + v.saveErr.Error()
	}
	return ""
}
