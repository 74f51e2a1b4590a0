package agent

import (
	"cmp"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/postgres/durable"
)

const recordFormat = 1

// nodeRecord is what a node knows about itself, member or not.
type nodeRecord struct {
	ID string `json:"id"`
	// Voted is set before this id takes part in Raft. It is never used again
	// without its Raft log: a voter that has forgotten its votes is unsafe.
	Voted bool `json:"voted"`
	// Boot orders this node's gossip across restarts.
	Boot uint64  `json:"boot"`
	Work ha.Work `json:"work"`
	// Ousted is set from when the node finds its cluster replaced, until it is a member again.
	Ousted ousting `json:"ousted,omitzero"`
}

// ousting says that `pgha recover` has replaced a cluster with the one at Seed.
type ousting struct {
	Cluster string `json:"cluster"`
	Seed    string `json:"seed"`
}

func (o ousting) String() string {
	return fmt.Sprintf("`pgha recover` has replaced this node's cluster, so its PostgreSQL stays stopped. "+
		"Run `pgha join %s`: the data is kept, and what the new cluster lacks is saved as a fork", o.Seed)
}

// record keeps a nodeRecord in state_dir. Reading it never waits for the disk.
type record struct {
	dir     string
	writing sync.Mutex
	current atomic.Pointer[nodeRecord]
	// damage is set while raftDir is there, and must not be used. It says what to do.
	damage atomic.Pointer[string]
}

func openRecord(dir, name string) (*record, error) {
	r := &record{dir: dir}
	var stored nodeRecord
	err := readVersioned(r.path(recordFile), &stored)
	r.current.Store(&stored)
	if err == nil && stored.ID != "" {
		err = r.finishSwap()
	}
	if err == nil && r.isMember() {
		err = r.check()
	}
	switch damage, damaged := errors.AsType[durable.Damage](err); {
	case damaged && r.isMember():
		// Nothing on disk changes until the operator has chosen a way out.
		stored.ID = cmp.Or(stored.ID, newID())
		r.damage.Store(new(r.wayOut(damage, name)))
	case err != nil && !damaged:
		return nil, err
	case stored.ID == "" || stored.Voted && !r.isMember():
		return r, r.renew()
	}
	return r, nil
}

func (r *record) path(name string) string { return filepath.Join(r.dir, name) }

func (r *record) has(name string) bool {
	_, err := os.Stat(r.path(name))
	return !errors.Is(err, fs.ErrNotExist)
}

func (r *record) get() nodeRecord { return *r.current.Load() }

func (r *record) isMember() bool {
	// In this order, it is true throughout a swap.
	return r.damage.Load() == nil && (r.has(nextRaftDir) || r.has(raftDir))
}

func (r *record) update(change func(*nodeRecord)) error {
	r.writing.Lock()
	defer r.writing.Unlock()
	next := r.get()
	if change(&next); next == r.get() {
		return nil
	}
	if err := writeVersioned(r.path(recordFile), next); err != nil {
		return err
	}
	r.current.Store(&next)
	return nil
}

func (r *record) setWork(work ha.Work) error {
	return r.update(func(n *nodeRecord) { n.Work = work })
}

// renew gives the node a new id.
func (r *record) renew() error {
	return r.update(func(n *nodeRecord) { n.ID, n.Voted = newID(), false })
}

// discard drops the node's membership. Its Raft log goes in one step.
func (r *record) discard() error {
	dir := r.path(raftDir)
	if err := errors.Join(durable.Remove(dir+".old"), durable.Rename(dir, dir+".old")); err != nil {
		return err
	}
	return durable.Remove(dir + ".old")
}

// setAside keeps raftDir, if there is one, for the operator to look at, and returns where.
func (r *record) setAside() (string, error) {
	if !r.has(raftDir) {
		return "", nil
	}
	aside := r.nextAside()
	return aside, durable.Rename(r.path(raftDir), aside)
}

func (r *record) nextAside() string {
	for n := 1; ; n++ {
		if _, err := os.Lstat(r.path(fmt.Sprint(raftDir, ".aside-", n))); err != nil {
			return r.path(fmt.Sprint(raftDir, ".aside-", n))
		}
	}
}

// finishSwap puts nextRaftDir, if there is one, in raftDir's place. Any step may be repeated.
func (r *record) finishSwap() error {
	if !r.has(nextRaftDir) {
		return nil
	}
	if _, err := r.setAside(); err != nil {
		return err
	}
	if err := r.update(func(n *nodeRecord) { n.Voted = false }); err != nil {
		return err
	}
	return durable.Rename(r.path(nextRaftDir), r.path(raftDir))
}

func newID() string {
	id := make([]byte, 8)
	_, _ = rand.Read(id) // it never fails
	return hex.EncodeToString(id)
}

func writeVersioned(path string, content any) error {
	return durable.WriteSealed(path, recordFormat, content)
}

// readVersioned leaves content as it is if there is no file.
func readVersioned(path string, content any) error {
	if err := durable.ReadSealed(path, recordFormat, content); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
