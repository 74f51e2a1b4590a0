package store

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/raftfsm"
)

// Check reads all that the member self has stored in dir. Its error is a
// durable.Damage if the member may have forgotten something, and so must never
// run under that id again.
func Check(dir, self string) error {
	if _, err := Load(dir, self); err != nil {
		return err
	}
	_, _, err := readLog(dir)
	return err
}

// Salvage returns the last state that a damaged dir still tells of.
func Salvage(dir string) (*raftfsm.State, error) {
	stored, err := load(dir)
	if err == nil {
		return stored.State, nil
	}
	state, replayErr := Replay(dir)
	if replayErr != nil {
		return nil, fmt.Errorf("%w, and %w", err, replayErr)
	}
	return state, nil
}

// Replay applies the log in dir to its snapshot, committed or not.
func Replay(dir string) (*raftfsm.State, error) {
	snapshot, logs, err := readLog(dir)
	state := &raftfsm.State{}
	if err == nil && snapshot != nil {
		err = json.Unmarshal(snapshot, state)
	}
	if err != nil {
		return nil, err
	}
	for _, log := range logs {
		if log.Type != raft.LogCommand {
			continue
		}
		command, at, err := raftfsm.Decode(log.Data)
		if err != nil {
			return nil, err
		}
		state, _ = state.Apply(log.Index, command, at) // a refusal is an outcome too
	}
	if state.Format != raftfsm.Format {
		return nil, errors.New("the Raft log holds no state that this version of pgha can read")
	}
	return state, nil
}

// readLog returns the newest snapshot, if any, and the entries after it.
func readLog(dir string) (snapshot []byte, logs []raft.Log, err error) {
	snapshots, err := openSnapshots(dir, hclog.NewNullLogger())
	if err != nil {
		return nil, nil, err
	}
	covered, snapshot, err := snapshots.newest()
	if err != nil {
		return nil, nil, err
	}
	disk, err := openDisk(dir, true)
	if err != nil {
		return nil, nil, err
	}
	defer disk.Close()
	first, firstErr := disk.FirstIndex()
	last, lastErr := disk.LastIndex()
	if err := errors.Join(firstErr, lastErr); err != nil {
		return nil, nil, err
	}
	if first > covered+1 {
		return nil, nil, durable.Damage{Path: snapshots.dir, Detail: fmt.Sprintf("no snapshot reaches entry %d, where the log begins", first)}
	}
	for index := first; index <= last && last > 0; index++ {
		var log raft.Log
		switch err := disk.GetLog(index, &log); {
		case !errors.Is(err, raft.ErrLogNotFound) && err != nil:
			return nil, nil, err
		case index <= covered && (err == nil || index != first && index != last):
			// A snapshot from the leader leaves a gap before it.
		case err != nil:
			return nil, nil, durable.Damage{Path: disk.path, Detail: fmt.Sprintf("entry %d is lost", index)}
		default:
			logs = append(logs, log)
		}
	}
	return snapshot, logs, nil
}
