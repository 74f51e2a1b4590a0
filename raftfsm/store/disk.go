package store

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	raftbolt "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/pgha/pgha/postgres/durable"
)

const logFile = "raft.db"

// votesKey holds the term and the last vote as one value, which always exists:
// so a part of it cannot go missing unnoticed.
var votesKey = []byte("votes")

// disk is the Raft log on bolt. It adds the checksums that bolt lacks, and
// times the writes.
type disk struct {
	path string
	bolt *raftbolt.BoltStore
	// ctx is set while Raft runs on it.
	ctx    context.Context
	since  atomic.Pointer[time.Time]
	damage atomic.Pointer[durable.Damage]
	// refusing is set while appends fail. Raft carries on, and its heartbeats hide that.
	refusing atomic.Bool

	voting sync.Mutex
	votes  map[string][]byte
}

func openBolt(dir string, readOnly bool) (*disk, error) {
	d := &disk{path: filepath.Join(dir, logFile), votes: map[string][]byte{}}
	// Without a timeout, bolt waits for ever on a file that is locked.
	options := raftbolt.Options{Path: d.path, BoltOptions: &bbolt.Options{Timeout: time.Second, ReadOnly: readOnly}}
	return d, d.guarded(func() (err error) {
		if d.bolt, err = raftbolt.New(options); err != nil {
			return fmt.Errorf("open %s: %w", d.path, err)
		}
		return nil
	})
}

// openDisk never makes a new log, as bolt would: a voter that forgot its votes is unsafe.
func openDisk(dir string, readOnly bool) (*disk, error) {
	if err := checkPages(filepath.Join(dir, logFile)); err != nil {
		return nil, err
	}
	d, err := openBolt(dir, readOnly)
	if err != nil {
		return nil, err
	}
	err = d.guarded(func() error {
		value, _ := d.bolt.Get(votesKey)
		if len(value) < crc32.Size || !slices.Equal(value[:crc32.Size], sum(value[crc32.Size:])) {
			return durable.Damage{Path: d.path, Detail: "the record of its votes is lost"}
		}
		return json.Unmarshal(value[crc32.Size:], &d.votes)
	})
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *disk) Close() error { return d.bolt.Close() }

func sum(data []byte) []byte { return binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE(data)) }

func sumOf(log *raft.Log) []byte {
	return sum(fmt.Appendf(nil, "%d %d %d %s", log.Index, log.Term, uint8(log.Type), log.Data))
}

// guarded turns bolt's panics, and faults in its mapping, into Damage. Under a
// running Raft, which would panic in turn, damage halts every caller instead:
// the peer falls silent, and the lease, which needs no log, goes on.
func (d *disk) guarded(use func() error) (err error) {
	if d.damage.Load() != nil {
		select {}
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() != nil {
			err = durable.Damage{Path: d.path, Detail: "its pages make no sense"}
		}
		if damage, ok := errors.AsType[durable.Damage](err); ok && d.ctx != nil {
			d.damage.Store(&damage)
			select {} // Close gives up on this goroutine
		}
	}()
	return use()
}

// stalledFor is how long the write in progress has taken.
func (d *disk) stalledFor() time.Duration {
	if since := d.since.Load(); since != nil {
		return time.Since(*since)
	}
	return 0
}

// timed is for Raft's main loop alone.
func (d *disk) timed(write func() error) error {
	now := time.Now()
	d.since.Store(&now)
	defer d.since.Store(nil)
	return write()
}

func (d *disk) index(read func() (uint64, error)) (index uint64, err error) {
	err = d.guarded(func() (err error) {
		index, err = read()
		return err
	})
	return index, err
}

func (d *disk) FirstIndex() (uint64, error) { return d.index(d.bolt.FirstIndex) }

func (d *disk) LastIndex() (uint64, error) { return d.index(d.bolt.LastIndex) }

func (d *disk) DeleteRange(from, to uint64) error {
	return d.guarded(func() error { return d.bolt.DeleteRange(from, to) })
}

func (d *disk) GetLog(index uint64, log *raft.Log) error {
	return d.guarded(func() error {
		switch err := d.bolt.GetLog(index, log); {
		case errors.Is(err, raft.ErrLogNotFound) || errors.Is(err, bolterrors.ErrDatabaseNotOpen):
			return err
		case err != nil || log.Index != index || !slices.Equal(log.Extensions, sumOf(log)):
			return durable.Damage{Path: d.path, Detail: fmt.Sprintf("the checksum of entry %d does not match", index)}
		}
		log.Extensions = nil
		return nil
	})
}

func (d *disk) StoreLog(log *raft.Log) error { return d.StoreLogs([]*raft.Log{log}) }

func (d *disk) StoreLogs(logs []*raft.Log) error {
	summed := make([]*raft.Log, len(logs))
	for i, log := range logs {
		summed[i] = new(*log)
		summed[i].Extensions = sumOf(log)
	}
	err := d.timed(func() error { return d.guarded(func() error { return d.bolt.StoreLogs(summed) }) })
	d.refusing.Store(err != nil)
	return err
}

func (d *disk) Get(key []byte) ([]byte, error) {
	d.voting.Lock()
	defer d.voting.Unlock()
	return d.votes[string(key)], nil
}

func (d *disk) Set(key, value []byte) error {
	d.voting.Lock()
	defer d.voting.Unlock()
	votes := maps.Clone(d.votes)
	votes[string(key)] = value
	return d.storeVotes(votes)
}

func (d *disk) storeVotes(votes map[string][]byte) error {
	encoded, err := json.Marshal(votes)
	if err == nil {
		err = d.guarded(func() error { return d.bolt.Set(votesKey, append(sum(encoded), encoded...)) })
	}
	if err == nil {
		d.votes = votes
	}
	return err
}

func (d *disk) GetUint64(key []byte) (uint64, error) {
	value, err := d.Get(key)
	if len(value) == 0 {
		return 0, err
	}
	return binary.BigEndian.Uint64(value), err
}

// SetUint64 stores the term. Raft panics if that fails, which would end the
// agent and with it a lease that needs no disk, so it stalls instead.
func (d *disk) SetUint64(key []byte, value uint64) error {
	if stored, err := d.GetUint64(key); err == nil && stored == value {
		return nil
	}
	return d.timed(func() error {
		for {
			if err := d.Set(key, binary.BigEndian.AppendUint64(nil, value)); err == nil || d.ctx == nil {
				return err
			}
			select {
			case <-time.After(time.Second):
			case <-d.ctx.Done():
				select {} // neither answer is safe; Close gives up on this goroutine
			}
		}
	})
}
