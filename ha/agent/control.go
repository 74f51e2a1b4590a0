package agent

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/transport"
	"github.com/pgha/pgha/transport/rpc"
)

// Command names something that the agent can be told to do or to tell.
type Command string

// The commands that only read, and what they give.
const (
	Status       Command = "status"        // ha.Status
	Events       Command = "events"        // []raftfsm.Event
	History      Command = "history"       // []ha.Timeline
	DSN          Command = "dsn"           // string
	ShowSettings Command = "show_settings" // Settings
	Listeners    Command = "listeners"     // []string
)

// The commands that give an Outcome.
const (
	Init        Command = "init"
	Join        Command = "join"
	Leave       Command = "leave"
	Recover     Command = "recover"
	Switchover  Command = "switchover"
	Failover    Command = "failover"
	Pause       Command = "pause"
	Resume      Command = "resume"
	Restart     Command = "restart"
	Reload      Command = "reload"
	Rewind      Command = "rewind"
	Reinit      Command = "reinit"
	SetSettings Command = "set_settings"
)

// Order holds the arguments of a command.
type Order struct {
	// Names are members, or for Join addresses.
	Names []string `json:"names,omitempty"`
	// DryRun only checks, and says what would be done.
	DryRun bool `json:"dry_run,omitempty"`
	// NoWait returns as soon as the effect is under way.
	NoWait bool `json:"no_wait,omitempty"`
	// From, if set, names the member that must be the primary for a switchover to go ahead.
	From string `json:"from,omitempty"`

	// The rest are the flags of the same names.
	At      time.Time `json:"at,omitzero"`
	Cancel  bool      `json:"cancel,omitempty"`
	Force   bool      `json:"force,omitempty"`
	Pending bool      `json:"pending,omitempty"`
	Rolling bool      `json:"rolling,omitempty"`

	// Restore, for Init, fills the data directory from a backup. At is then where its recovery stops.
	Restore config.Restore `json:"restore,omitempty"`

	// Settings are the new ones, with the version that they were made from.
	Settings *Settings `json:"settings,omitempty"`
}

func (o Order) name() string {
	if len(o.Names) == 0 {
		return ""
	}
	return o.Names[0]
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
		string(Status):       rpc.Handle(a.status),
		string(Listeners):    rpc.Handle(a.listeners),
		string(Events):       asMember(a, (*member).listEvents),
		string(History):      asMember(a, (*member).history),
		string(DSN):          asMember(a, (*member).dsn),
		string(ShowSettings): asMember(a, (*member).showSettings),
		string(SetSettings):  asMember(a, (*member).configureCluster),
		string(Switchover):   asMember(a, (*member).switchover),
		string(Failover):     asMember(a, (*member).failover),
		string(Pause):        asMember(a, setPause(true)),
		string(Resume):       asMember(a, setPause(false)),
		string(Restart):      asMember(a, (*member).restartMembers),
		string(Reload):       asMember(a, (*member).reloadMembers),
		string(Init):         rpc.Handle(a.found),
		string(Join):         rpc.Handle(a.join),
		string(Leave):        rpc.Handle(a.leave),
		string(Recover):      rpc.Handle(a.recover),
		string(Rewind):       asMember(a, relay(Rewind)),
		string(Reinit):       asMember(a, relay(Reinit)),
	}
}

// peerMethods are the calls that a member serves to other members.
func (m *member) peerMethods() rpc.Methods {
	methods := rpc.Methods{
		string(Rewind):      rpc.Handle(m.serveRequest(ha.RequestRewind, ha.JobRewind)),
		string(Reinit):      rpc.Handle(m.serveRequest(ha.RequestReinit, ha.JobClone)),
		string(Restart):     rpc.Handle(m.serveRequest(ha.RequestRestart, ha.JobStart)),
		string(Reload):      rpc.Handle(m.serveReload),
		methodCheckSettings: rpc.Handle(m.checkSettings),
	}
	maps.Copy(methods, m.store.Methods())
	return methods
}

// current returns the member, waiting for one that is starting, or errNoCluster.
func (a *agent) current(ctx context.Context) (m *member, err error) {
	err = poll(ctx, func() (bool, error) {
		if m = a.member.Load(); m == nil && !a.record.isMember() {
			return false, a.record.whyOutside()
		}
		return m != nil, nil
	})
	return m, err
}

type memberCommand[Result any] = func(*member, context.Context, Order, func(string)) (Result, error)

func asMember[Result any](a *agent, serve memberCommand[Result]) rpc.Handler {
	return rpc.Handle(func(ctx context.Context, order Order, progress func(string)) (result Result, err error) {
		m, err := a.current(ctx)
		if err != nil {
			return result, err
		}
		return serve(m, ctx, order, progress)
	})
}

// relay passes a command on to the member that it names, which may be this one.
func relay(command Command) memberCommand[Outcome] {
	return func(m *member, ctx context.Context, order Order, progress func(string)) (Outcome, error) {
		target, ok := m.store.State().Named(order.name())
		if !ok {
			return Outcome{}, fmt.Errorf("no member is named %s: see `pgha status`", order.name())
		}
		return m.call(ctx, target, string(command), order, progress)
	}
}

func (m *member) call(ctx context.Context, target raftfsm.Member, method string, order Order, progress func(string)) (Outcome, error) {
	conn, err := m.port.Dial(ctx, m.book.locate(target), target.ID, transport.Calls)
	if err != nil {
		return Outcome{}, fmt.Errorf("cannot reach the agent of %s: %w", target.Name, err)
	}
	return rpc.Call[Outcome](ctx, conn, method, order, progress)
}
