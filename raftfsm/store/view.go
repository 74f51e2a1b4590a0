package store

import (
	"context"
	"errors"
	"io/fs"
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
	stored, err := load(dir)
	if err == nil && stored.Owner != self {
		return nil, durable.Damage{Path: filepath.Join(dir, stateFile), Detail: "it belongs to another node id"}
	}
	return stored.State, err
}

func load(dir string) (stored storedState, err error) {
	path := filepath.Join(dir, stateFile)
	if err = durable.ReadSealed(path, raftfsm.Format, &stored); errors.Is(err, fs.ErrNotExist) {
		err = durable.Damage{Path: path, Detail: "it is missing"}
	}
	return stored, err
}

func save(dir, self string, state *raftfsm.State) error {
	return durable.WriteSealed(filepath.Join(dir, stateFile), raftfsm.Format, storedState{self, state})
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
