package agent

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres"
	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/postgres/guard"
	"github.com/pgha/pgha/raftfsm/store"
)

// outsideError is errNoCluster, with the cause if there is a special one.
type outsideError struct{ cause string }

func (e outsideError) Is(target error) bool { return target == errNoCluster }

func (e outsideError) Error() string {
	if e.cause == "" {
		return errNoCluster.Error()
	}
	return e.cause
}

func (r *record) whyOutside() outsideError {
	if damage := r.damage.Load(); damage != nil {
		return outsideError{*damage}
	} else if ousted := r.get().Ousted; ousted.Cluster != "" {
		return outsideError{ousted.String()}
	}
	return outsideError{}
}

// check reads all that a member must remember in order to vote and to promise.
func (r *record) check() error {
	node := r.get()
	switch {
	case node.ID == "":
		return durable.Damage{Path: r.path(recordFile), Detail: "it is missing"}
	case node.Voted && !r.has(promiseFile):
		return durable.Damage{Path: r.path(promiseFile), Detail: "it is missing"}
	}
	if err := readVersioned(r.path(promiseFile), &lease.Record{}); err != nil {
		return err
	}
	return store.Check(r.path(raftDir), node.ID)
}

func (r *record) wayOut(damage durable.Damage, name string) string {
	text := "%s, so this node takes no part in its cluster. %s. The data is kept"
	state, err := store.Salvage(r.path(raftDir))
	if err != nil {
		return fmt.Sprintf(text, damage, "Run `pgha join ADDRESS` with another member's address. With no other member, stop the agent, move "+
			r.path(raftDir)+" away, start the agent and run `pgha init`")
	}
	if state.Paused {
		text += ". The cluster was paused, so nothing fences this node's PostgreSQL: if that is the primary, it still takes writes"
	}
	if len(state.Lock.Electorate.Voters) < 3 {
		return fmt.Sprintf(text, damage, "There is no quorum without it: run `pgha recover` on the member that was the primary, and then `pgha join` on any other")
	}
	var seeds []string
	for _, m := range state.Members {
		if m.Name != name {
			seeds = append(seeds, m.Address)
		}
	}
	return fmt.Sprintf(text, damage, "Run `pgha join "+strings.Join(seeds, " ")+"`, or if the others have no quorum `pgha recover`")
}

// stopIfReplaced stops a damaged node's server, which a pause may have left
// unfenced, once `pgha recover` has replaced its cluster.
func (a *agent) stopIfReplaced(theirs card) {
	if !a.entering.TryLock() {
		return
	}
	defer a.entering.Unlock()
	server := postgres.New(a.Node, 0)
	if a.Node.Witness || a.record.damage.Load() == nil || !server.Running() {
		return
	}
	if state, err := store.Salvage(a.path(raftDir)); err != nil || !slices.Contains(theirs.Replaced, state.Cluster.ID) {
		return
	}
	a.Log.Error(ousting{Seed: theirs.Seed}.String())
	client, err := guard.Connect(a.Node.StateDir, a.Guard, func() {})
	if err == nil {
		defer client.Close()
		err = errors.Join(client.Look(server.DataDir()), client.Stop(true))
	}
	if err != nil {
		a.Log.Error("cannot stop PostgreSQL", "error", err)
	}
}
