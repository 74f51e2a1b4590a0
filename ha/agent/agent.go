// Package agent is the running node: it observes, asks ha what to do, and
// carries that out. It also serves the operator's commands.
package agent

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres"
	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/postgres/guard"
	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/transport"
	"github.com/pgha/pgha/transport/api"
	"github.com/pgha/pgha/transport/rpc"
)

// The names in state_dir.
const (
	lockFile     = "agent.lock"
	controlFile  = "agent.sock"
	recordFile   = "node.json"
	lastGoodFile = "last-good.json"
	raftDir      = "raft"
	promiseFile  = "raft/promise.json"
	// nextRaftDir is whole once it exists, and then takes raftDir's place.
	nextRaftDir = "raft.next"
)

// ErrRestart is how Run ends after a request on Options.Restart.
var ErrRestart = errors.New("the agent was asked to restart")

// ErrConfig wraps the errors that a change to the node file would cure.
var ErrConfig = errors.New("wrong configuration")

// Options is what Run needs.
type Options struct {
	// Version is this program's.
	Version string
	Node    config.Node
	Secrets []string
	Log     *slog.Logger
	// Guard is the command that runs guard.Run for this node.
	Guard []string
	// Occupant is the command that runs postgres.RunOccupant with its further arguments.
	Occupant []string
	// Restart makes Run return ErrRestart and leave the server and its guard running.
	Restart <-chan struct{}
	// Reload does what `pgha reload` does.
	Reload <-chan os.Signal
	// Supervise runs beside the agent from when its ports are open.
	Supervise func(pulse func() Pulse)
}

type agent struct {
	Options
	// ctx ends when the agent is told to stop.
	ctx     context.Context
	process string
	record  *record
	tags    atomic.Pointer[config.Tags]
	hooks   atomic.Pointer[reloadedHooks]
	keys    *transport.Keys
	port    *transport.Port

	// entering is held by init, join and recover. entered tells Run that one has made raftDir.
	entering sync.Mutex
	entered  chan struct{}
	member   atomic.Pointer[member]
	// decided is sent after every decision, and when the node leaves its cluster.
	decided signal
	proxies proxies
	// api is nil until its port is open.
	api atomic.Pointer[api.Server]
}

// Run is the agent. When ctx ends it hands the primary role over, stops the
// server and returns.
func Run(ctx context.Context, options Options) error {
	a := &agent{Options: options, ctx: ctx, process: rand.Text()[:12], entered: make(chan struct{}, 1), decided: newSignal()}
	postgres.ClearEnvironment()
	a.tags.Store(&options.Node.Tags)
	if err := durable.Mkdir(a.Node.StateDir); err != nil {
		return fmt.Errorf("%w: cannot make state_dir: %w", ErrConfig, err)
	}
	lock, err := guard.Lock(a.path(lockFile))
	if err != nil {
		return fmt.Errorf("cannot take state_dir, which is for one agent only: %w", err)
	}
	defer lock.Close()
	if a.record, err = openRecord(a.Node.StateDir, a.Node.Name); err != nil {
		return err
	}
	if a.keys, err = transport.DeriveKeys(a.Secrets); err != nil {
		return err
	}
	go a.reloadOnSignal()
	if a.port, err = transport.Listen(a.Node.Listen, a.keys); err != nil {
		return err
	}
	defer a.port.Close()

	// Commands outlast ctx, so that status works during a slow shutdown.
	serving, stopServing := context.WithCancel(context.Background())
	defer stopServing()
	a.port.Handle(transport.Admission, func(conn net.Conn) { a.admissionMethods().Serve(serving, conn) })
	control, err := rpc.ListenUnix(a.path(controlFile))
	if err != nil {
		return err
	}
	defer control.Close()
	go a.controlMethods().ServeAll(serving, control)
	for _, open := range []func(context.Context) error{a.openAPI, a.openProxy} {
		if err := open(serving); err != nil {
			return err
		}
	}
	go a.Supervise(a.pulse)
	return a.live()
}

// live alternates between waiting for a cluster and being a member of one.
func (a *agent) live() error {
	for a.ctx.Err() == nil {
		if !a.record.isMember() {
			a.port.Become(transport.Identity{Node: a.record.get().ID}, nil)
			a.dropVIP()
			if err := a.record.whyOutside(); err.cause != "" {
				a.Log.Error(err.cause)
			} else {
				a.Log.Info("not in a cluster: waiting for `pgha init` or `pgha join`", "name", a.Node.Name, "address", a.Node.Advertise)
			}
			select {
			case <-a.entered:
				continue
			case <-a.Restart:
				return ErrRestart
			case <-a.ctx.Done():
				return nil
			}
		}
		if err := a.runMember(); err != nil {
			return err
		}
	}
	return nil
}

func (a *agent) path(name string) string { return filepath.Join(a.Node.StateDir, name) }

// self is this node as its node file describes it.
func (a *agent) self() raftfsm.Node {
	node := raftfsm.Node{ID: a.record.get().ID, Name: a.Node.Name, Address: a.Node.Advertise, Witness: a.Node.Witness, Tags: *a.tags.Load()}
	if !node.Witness {
		node.Host, node.Port = a.Node.Host(), a.Node.Postgres.Port
	}
	return node
}
