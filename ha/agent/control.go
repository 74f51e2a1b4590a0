package agent

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/transport"
	"github.com/pgha/pgha/transport/rpc"
)

// Command names something that the agent can be told to do or to tell.
type Command string

// The commands. Status gives an ha.Status, Events a list of raftfsm.Event, and the others an Outcome.
const (
	Status Command = "status"
	Events Command = "events"
	Init   Command = "init"
	Join   Command = "join"
	Leave  Command = "leave"
	Rewind Command = "rewind"
	Reinit Command = "reinit"
)

// Order holds the arguments of a command.
type Order struct {
	// Names are members, or for Join addresses.
	Names []string `json:"names,omitempty"`
	// DryRun only checks, and says what would be done.
	DryRun bool `json:"dry_run,omitempty"`
	// NoWait returns as soon as the effect is under way.
	NoWait bool `json:"no_wait,omitempty"`
}

// Outcome is what came of a command, or in a dry run what would.
type Outcome struct {
	Changed bool   `json:"changed"`
	Message string `json:"message"`
}

func changed(format string, args ...any) (Outcome, error) {
	return Outcome{true, fmt.Sprintf(format, args...)}, nil
}

func unchanged(format string, args ...any) (Outcome, error) {
	return Outcome{false, fmt.Sprintf(format, args...)}, nil
}

// startupGrace is how long a command waits for an agent that is still starting.
const startupGrace = 5 * time.Second

// Send gives a command to the agent of stateDir. progress may be nil.
func Send[Result any](ctx context.Context, stateDir string, command Command, order Order, progress func(string)) (result Result, err error) {
	path := filepath.Join(stateDir, controlFile)
	for giveUp := time.Now().Add(startupGrace); ; time.Sleep(20 * time.Millisecond) {
		conn, err := rpc.DialUnix(ctx, path)
		switch {
		case err == nil:
			return rpc.Call[Result](ctx, conn, string(command), order, progress)
		case errors.Is(err, fs.ErrPermission):
			return result, fmt.Errorf("no permission to reach the agent at %s: run this as root, or as the user that the agent runs as", path)
		case time.Now().After(giveUp) || ctx.Err() != nil:
			return result, fmt.Errorf("no agent answers at %s: start it with `pgha run`", path)
		}
	}
}

var errNoCluster = errors.New("this node is not in a cluster: run `pgha init` to found one, or `pgha join ADDRESS`")

func (a *agent) controlMethods() rpc.Methods {
	return rpc.Methods{
		string(Status): rpc.Handle(a.status),
		string(Events): asMember(a, (*member).listEvents),
		string(Init):   rpc.Handle(a.found),
		string(Join):   rpc.Handle(a.join),
		string(Leave):  rpc.Handle(a.leave),
		string(Rewind): asMember(a, relay(Rewind)),
		string(Reinit): asMember(a, relay(Reinit)),
	}
}

// peerMethods are the calls that a member serves to other members.
func (m *member) peerMethods() rpc.Methods {
	methods := rpc.Methods{
		string(Rewind): rpc.Handle(m.serveRequest(ha.RequestRewind, ha.JobRewind)),
		string(Reinit): rpc.Handle(m.serveRequest(ha.RequestReinit, ha.JobClone)),
	}
	maps.Copy(methods, m.store.Methods())
	return methods
}

// current returns the member, waiting for one that is starting, or errNoCluster.
func (a *agent) current(ctx context.Context) (m *member, err error) {
	err = poll(ctx, func() (bool, error) {
		if m = a.member.Load(); m == nil && !a.record.isMember() {
			return false, errNoCluster
		}
		return m != nil, nil
	})
	return m, err
}

func asMember[Result any](a *agent, serve func(*member, context.Context, Order, func(string)) (Result, error)) rpc.Handler {
	return rpc.Handle(func(ctx context.Context, order Order, progress func(string)) (result Result, err error) {
		m, err := a.current(ctx)
		if err != nil {
			return result, err
		}
		return serve(m, ctx, order, progress)
	})
}

// relay passes a command on to the member that it names, which may be this one.
func relay(command Command) func(*member, context.Context, Order, func(string)) (Outcome, error) {
	return func(m *member, ctx context.Context, order Order, progress func(string)) (Outcome, error) {
		if len(order.Names) != 1 {
			return Outcome{}, errors.New("name one member")
		}
		target, ok := m.store.State().Named(order.Names[0])
		if !ok {
			return Outcome{}, fmt.Errorf("no member is named %s: see `pgha status`", order.Names[0])
		}
		conn, err := m.port.Dial(ctx, target.Address, target.ID, transport.Calls)
		if err != nil {
			return Outcome{}, fmt.Errorf("cannot reach the agent of %s: %w", target.Name, err)
		}
		return rpc.Call[Outcome](ctx, conn, string(command), order, progress)
	}
}

// view is the loop's last view, aged to now: a loop that is stuck must not look healthy.
func (m *member) view() view {
	v := *m.latest.Load()
	v.Now = now()
	v.report.Serving = v.report.Serving && v.Now < v.Lease.Until
	return v
}

func (a *agent) status(ctx context.Context, _ Order, _ func(string)) (ha.Status, error) {
	m, err := a.current(ctx)
	if errors.Is(err, errNoCluster) {
		return ha.Status{
			Cluster: a.Node.Cluster, Member: a.Node.Name, Members: []ha.MemberStatus{},
			Failover: ha.Failover{Reason: "there is no cluster"}, Warnings: []string{err.Error()},
		}, nil
	} else if err != nil {
		return ha.Status{}, err
	}
	v := m.view()
	return ha.Assess(v.Observation, v.report), nil
}

func (m *member) listEvents(context.Context, Order, func(string)) ([]raftfsm.Event, error) {
	return m.store.State().Events, nil
}

// Running reports whether an agent answers for stateDir.
func Running(ctx context.Context, stateDir string) bool {
	conn, err := rpc.DialUnix(ctx, filepath.Join(stateDir, controlFile))
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}
