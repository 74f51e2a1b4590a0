package store

import (
	"errors"
	"path/filepath"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/raftfsm"
)

// Found makes dir for the first member of a new cluster.
func Found(dir string, found raftfsm.Found) error {
	// BootstrapCluster writes entry 1 in term 1. The sole voter commits both
	// entries when it elects itself.
	const index, term = 2, 1
	now := time.Now().UTC()
	entry, err := raftfsm.Encode(found, now)
	if err != nil {
		return err
	}
	state, err := new(raftfsm.State).Apply(index, found, now)
	if err != nil {
		return err
	}
	self := found.Founder
	return create(dir, self.ID, state, func(log *disk) error {
		err := raft.BootstrapCluster(raftConfig(self.ID, found.Settings.TTL), log, log, raft.NewDiscardSnapshotStore(), nil, soleVoter(self))
		if err != nil {
			return err
		}
		return log.StoreLog(&raft.Log{Index: index, Term: term, Type: raft.LogCommand, Data: entry})
	})
}

// Refound makes dir for the only member of a state that no log leads to.
func Refound(dir string, state *raftfsm.State) error {
	const term = 1
	self := state.Members[0].Node
	return create(dir, self.ID, state, func(log *disk) error {
		snapshots, err := openSnapshots(filepath.Dir(log.path), hclog.NewNullLogger())
		if err != nil {
			return err
		}
		_, addresses := raft.NewInmemTransport("")
		sink, err := snapshots.Create(raft.SnapshotVersionMax, state.Index, term, soleVoter(self), state.Index, addresses)
		if err != nil {
			return err
		}
		return errors.Join(snapshot{state}.Persist(sink), sink.Close(), log.SetUint64([]byte("CurrentTerm"), term))
	})
}

func soleVoter(self raftfsm.Node) raft.Configuration {
	return raft.Configuration{Servers: []raft.Server{{ID: raft.ServerID(self.ID), Address: raftAddress(self)}}}
}

// Join makes dir for a member that state already lists. Its log stays empty
// until the Raft leader fills it.
func Join(dir, self string, state *raftfsm.State) error {
	return create(dir, self, state, func(log *disk) error { return log.storeVotes(log.votes) })
}

// create builds the directory beside its place, so that it exists whole or not at all.
func create(dir, self string, state *raftfsm.State, fill func(*disk) error) error {
	draft := dir + ".new"
	if err := durable.Remove(draft); err != nil {
		return err
	}
	if err := durable.Mkdir(draft); err != nil {
		return err
	}
	log, err := openBolt(draft, false)
	if err != nil {
		return err
	}
	if err := errors.Join(fill(log), log.Close()); err != nil {
		return err
	}
	if err := save(draft, self, state); err != nil {
		return err
	}
	return durable.Rename(draft, dir)
}
