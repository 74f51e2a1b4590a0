package store

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	raftbolt "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
)

const logFile = "raft.db"

type boltStore = *raftbolt.BoltStore

func openBolt(path string) (boltStore, error) {
	// Without a timeout, bolt waits for ever on a file that is locked.
	log, err := raftbolt.New(raftbolt.Options{Path: path, BoltOptions: &bbolt.Options{Timeout: time.Second}})
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	return log, nil
}

// disk is the Raft log, with its writes timed. Raft's main loop is the only
// caller of the timed methods.
type disk struct {
	boltStore
	ctx   context.Context
	since atomic.Pointer[time.Time]
}

func openDisk(ctx context.Context, dir string) (*disk, error) {
	path := filepath.Join(dir, logFile)
	if info, err := os.Stat(path); err != nil || info.Size() == 0 {
		// Bolt would make a new one, and a voter that forgot its votes is unsafe.
		return nil, fmt.Errorf("%s is missing or empty: move %s away, start the agent and run `pgha join` again", path, dir)
	}
	log, err := openBolt(path)
	return &disk{boltStore: log, ctx: ctx}, err
}

// stalledFor is how long the write in progress has taken.
func (d *disk) stalledFor() time.Duration {
	if since := d.since.Load(); since != nil {
		return time.Since(*since)
	}
	return 0
}

func (d *disk) timed(write func() error) error {
	now := time.Now()
	d.since.Store(&now)
	defer d.since.Store(nil)
	return write()
}

func (d *disk) StoreLogs(logs []*raft.Log) error {
	return d.timed(func() error { return d.boltStore.StoreLogs(logs) })
}

// SetUint64 stores the term. Raft panics if that fails, which would end the
// agent and with it a lease that needs no disk, so it stalls instead.
func (d *disk) SetUint64(key []byte, value uint64) error {
	if stored, err := d.GetUint64(key); err == nil && stored == value {
		return nil
	}
	return d.timed(func() error {
		for d.boltStore.SetUint64(key, value) != nil {
			select {
			case <-time.After(time.Second):
			case <-d.ctx.Done():
				select {} // neither answer is safe; Close gives up on this goroutine
			}
		}
		return nil
	})
}
