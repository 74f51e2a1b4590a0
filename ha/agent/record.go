package agent

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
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
}

// record keeps a nodeRecord in state_dir. Reading it never waits for the disk.
type record struct {
	dir     string
	writing sync.Mutex
	current atomic.Pointer[nodeRecord]
}

func openRecord(dir string) (*record, error) {
	r := &record{dir: dir}
	var stored nodeRecord
	if err := readVersioned(filepath.Join(dir, recordFile), &stored); err != nil {
		return nil, err
	}
	r.current.Store(&stored)
	switch {
	case stored.ID == "" && r.isMember():
		return nil, fmt.Errorf("%s is missing: move %s away, start the agent and run `pgha join` again",
			filepath.Join(dir, recordFile), filepath.Join(dir, raftDir))
	case stored.ID == "" || stored.Voted && !r.isMember():
		return r, r.renew()
	}
	return r, nil
}

func (r *record) get() nodeRecord { return *r.current.Load() }

func (r *record) isMember() bool {
	_, err := os.Stat(filepath.Join(r.dir, raftDir))
	return !errors.Is(err, fs.ErrNotExist)
}

func (r *record) update(change func(*nodeRecord)) error {
	r.writing.Lock()
	defer r.writing.Unlock()
	next := r.get()
	if change(&next); next == r.get() {
		return nil
	}
	if err := writeVersioned(filepath.Join(r.dir, recordFile), next); err != nil {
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

// retire drops the node's membership. Its Raft log goes in one step.
func (r *record) retire() error {
	dir := filepath.Join(r.dir, raftDir)
	if err := errors.Join(durable.Remove(dir+".old"), durable.Rename(dir, dir+".old")); err != nil {
		return err
	}
	return errors.Join(r.renew(), durable.Remove(dir+".old"))
}

func newID() string {
	id := make([]byte, 8)
	_, _ = rand.Read(id) // it never fails
	return hex.EncodeToString(id)
}

// versioned is the frame of the agent's own files.
type versioned struct {
	Format  int `json:"format"`
	Content any `json:"content"`
}

func writeVersioned(path string, content any) error {
	encoded, err := json.Marshal(versioned{recordFormat, content})
	if err != nil {
		return err
	}
	return durable.WriteFile(path, encoded)
}

// readVersioned leaves content as it is if there is no file.
func readVersioned(path string, content any) error {
	encoded, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	frame := versioned{Content: content}
	if err := json.Unmarshal(encoded, &frame); err != nil || frame.Format != recordFormat {
		return fmt.Errorf("%s is damaged, or from a newer version of pgha", path)
	}
	return nil
}
