package agent

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/raftfsm/store"
	"github.com/pgha/pgha/transport"
	"github.com/pgha/pgha/transport/rpc"
)

// This file holds what another process can find out about a node.

// queryTimeout bounds the commands that only read.
const queryTimeout = 15 * time.Second

// Running reports whether an agent answers for stateDir.
func Running(ctx context.Context, stateDir string) bool {
	conn, err := rpc.DialUnix(ctx, filepath.Join(stateDir, controlFile))
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}

// Ask gives the agent of stateDir a command that only reads.
func Ask[Result any](ctx context.Context, stateDir string, command Command) (Result, error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	result, err := Send[Result](ctx, stateDir, command, Order{}, nil)
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("the agent did not answer within %s", queryTimeout)
	}
	return result, err
}

// Stored reports whether stateDir may belong to a cluster, with that cluster's last state if it can be read.
func Stored(stateDir string) (member bool, state *raftfsm.State) {
	r := &record{dir: stateDir}
	if r.has(raftDir) {
		state, _ = store.Salvage(r.path(raftDir))
	}
	return r.isMember(), state
}

// Describe asks the node at address for the state of its cluster, which may be transport.ErrNoCluster.
func Describe(ctx context.Context, keys *transport.Keys, address string) (*raftfsm.State, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*raftTimeout)
	defer cancel()
	conn, err := transport.Knock(ctx, keys, address)
	if err != nil {
		return nil, err
	}
	state, err := callSeed(ctx, conn, methodDescribe, nil, nil)
	if err != nil && err.Error() == transport.ErrNoCluster.Error() { // a peer's errors arrive as text
		err = transport.ErrNoCluster
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	return state, nil
}

func (a *agent) listeners(context.Context, Order, func(string)) ([]string, error) {
	return []string{a.Node.Listen, a.Node.API.Listen, a.Node.Proxy.Primary, a.Node.Proxy.Replicas}, nil
}
