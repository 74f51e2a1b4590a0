package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/raftfsm"
)

const (
	snapshotsDir = "snapshots"
	draftSuffix  = ".tmp"
	sealFile     = "seal.json"
)

// snapshots is Raft's own store, which sums a snapshot's content but not what
// it says of the index and the voters. A sealed copy of that goes beside it.
type snapshots struct {
	*raft.FileSnapshotStore
	dir string
}

type seal struct {
	Index, Term, VotersIndex uint64
	Voters                   raft.Configuration
}

func openSnapshots(dir string, logger hclog.Logger) (snapshots, error) {
	files, err := raft.NewFileSnapshotStoreWithLogger(dir, 2, logger)
	return snapshots{files, filepath.Join(dir, snapshotsDir)}, err
}

func (s snapshots) Create(version raft.SnapshotVersion, index, term uint64, voters raft.Configuration, votersIndex uint64, via raft.Transport) (raft.SnapshotSink, error) {
	sink, err := s.FileSnapshotStore.Create(version, index, term, voters, votersIndex, via)
	if err != nil {
		return nil, err
	}
	if err := durable.WriteSealed(filepath.Join(s.dir, sink.ID()+draftSuffix, sealFile), raftfsm.Format, seal{index, term, votersIndex, voters}); err != nil {
		return nil, errors.Join(err, sink.Cancel())
	}
	return sink, nil
}

// newest checks the snapshot that Raft should start from, and returns its index
// and content. Raft itself would pass over a damaged one, and with it over
// entries that the log no longer has.
func (s snapshots) newest() (index uint64, content []byte, err error) {
	entries, err := os.ReadDir(s.dir)
	if err != nil {
		return 0, nil, err
	}
	var id string
	for _, entry := range entries {
		var term, at uint64
		if n, _ := fmt.Sscanf(entry.Name(), "%d-%d-", &term, &at); n == 2 && at >= index && !strings.HasSuffix(entry.Name(), draftSuffix) {
			id, index = entry.Name(), at
		}
	}
	if id == "" {
		return 0, nil, nil
	}
	damage := durable.Damage{Path: filepath.Join(s.dir, id), Detail: "the snapshot is incomplete, or its checksum does not match"}
	var sealed seal
	if err := durable.ReadSealed(filepath.Join(s.dir, id, sealFile), raftfsm.Format, &sealed); errors.Is(err, fs.ErrNotExist) {
		return 0, nil, damage
	} else if err != nil {
		return 0, nil, err
	}
	meta, source, err := s.Open(id)
	if errors.Is(err, fs.ErrPermission) {
		return 0, nil, err
	} else if err != nil {
		return 0, nil, damage
	}
	defer source.Close()
	content, err = io.ReadAll(source)
	want, _ := json.Marshal(sealed)
	got, _ := json.Marshal(seal{meta.Index, meta.Term, meta.ConfigurationIndex, meta.Configuration})
	if err != nil || string(got) != string(want) || meta.ID != id || meta.Version != raft.SnapshotVersionMax || meta.Size != int64(len(content)) {
		return 0, nil, damage
	}
	return index, content, nil
}
