package agent

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/transport/api"
)

func (a *agent) openAPI(ctx context.Context) error {
	access, err := a.Node.API.ReadAccess()
	if err != nil {
		return fmt.Errorf("%w: %w", ErrConfig, err)
	}
	server := api.New(api.Options{
		Listen: a.Node.API.Listen, Address: a.Node.APIAddress(), Access: access,
		Agent: apiAgent{a}, Metrics: api.Metrics(a.measure), Version: a.Version, Log: a.Log,
	})
	a.api.Store(server)
	return server.Start(ctx)
}

// portray returns the view, and this member in Patroni's terms.
func (m *member) portray() (view, ha.Portrait) {
	last := m.latest.Load()
	v := last.aged()
	return v, ha.Portray(v.Observation, v.report, last.Now)
}

// apiAgent gives the HTTP API the commands of the command line.
type apiAgent struct{ *agent }

func (a apiAgent) View() api.View {
	m := a.member.Load()
	if m == nil {
		// Not a.self(), whose record is locked while it is written to disk.
		return api.View{Portrait: ha.Outsider(), Self: raftfsm.Node{Name: a.Node.Name, Tags: *a.tags.Load()}, Scope: a.Node.Cluster}
	}
	v, portrait := m.portray()
	return api.View{
		Portrait: portrait, Self: v.Self, Scope: a.Node.Cluster, State: v.State,
		Members: func() []ha.Likeness { return ha.PortrayAll(v.Observation, v.report, portrait) },
	}
}

func (a apiAgent) run(ctx context.Context, command memberCommand[Outcome], order Order) (api.Outcome, error) {
	m, err := a.current(ctx)
	if err != nil {
		return api.Outcome{}, err
	}
	outcome, err := command(m, ctx, order, func(string) {})
	return api.Outcome(outcome), err
}

// check is a dry run, which tells a refusal from a failure.
func (a apiAgent) check(ctx context.Context, command memberCommand[Outcome], order Order) error {
	order.DryRun = true
	if _, err := a.run(ctx, command, order); err != nil {
		return api.Refused{Err: err}
	}
	return nil
}

func (a apiAgent) checkAndRun(ctx context.Context, command memberCommand[Outcome], order Order) (api.Outcome, error) {
	if err := a.check(ctx, command, order); err != nil {
		return api.Outcome{}, err
	}
	return a.run(ctx, command, order)
}

func (a apiAgent) Transfer(ctx context.Context, t api.Transfer) (api.Outcome, error) {
	order := Order{From: t.Leader, At: t.At, Force: t.Force}
	if t.Candidate != "" {
		order.Names = []string{t.Candidate}
	}
	if t.Leader == "" {
		return a.checkAndRun(ctx, (*member).failover, order)
	}
	return a.checkAndRun(ctx, (*member).switchover, order)
}

func (a apiAgent) CancelSwitchover(ctx context.Context) (api.Outcome, error) {
	if m := a.member.Load(); m != nil && m.store.State().Transfer.Underway() {
		return api.Outcome{Message: "no switchover is scheduled, though one is under way"}, nil
	}
	return a.run(ctx, (*member).switchover, Order{Cancel: true})
}

func (a apiAgent) Restart(ctx context.Context, at time.Time, onlyPending bool) (api.Outcome, error) {
	return a.checkAndRun(ctx, (*member).restartMembers, Order{Names: []string{a.Node.Name}, At: at, Pending: onlyPending})
}

func (a apiAgent) CancelRestart(ctx context.Context) (api.Outcome, error) {
	return a.run(ctx, (*member).restartMembers, Order{Names: []string{a.Node.Name}, Cancel: true})
}

func (a apiAgent) Reinitialize(ctx context.Context) (api.Outcome, error) {
	return a.run(ctx, relay(Reinit), Order{Names: []string{a.Node.Name}, NoWait: true})
}

func (a apiAgent) Reload(ctx context.Context) (api.Outcome, error) {
	message, err := a.reload(ctx)
	return api.Outcome{Changed: true, Message: message}, err
}

// Configure checks both the settings and the pause before it changes either.
func (a apiAgent) Configure(ctx context.Context, edit func(*raftfsm.State) (config.Settings, error), pause *bool) (api.Outcome, error) {
	m, err := a.current(ctx)
	if err == nil && pause != nil {
		err = a.check(ctx, setPause(*pause), Order{})
	}
	if err != nil {
		return api.Outcome{}, err
	}
	var outcome api.Outcome
	// This member may not have heard of the last change yet.
	for range 10 {
		state := m.store.State()
		settings, refusal := edit(state)
		if refusal != nil {
			return api.Outcome{}, api.Refused{Err: refusal}
		}
		outcome, err = a.run(ctx, (*member).configureCluster, Order{Settings: &Settings{state.SettingsVersion, settings}})
		if !errors.Is(err, ErrStaleSettings) {
			break
		}
	}
	if _, ok := errors.AsType[badParameters](err); ok {
		return api.Outcome{}, api.Refused{Err: err}
	}
	if err == nil && pause != nil {
		if _, err = a.run(ctx, setPause(*pause), Order{}); err != nil && outcome.Changed {
			err = fmt.Errorf("%s, but then pause failed: %w", outcome.Message, err)
		}
	}
	if err != nil {
		return outcome, err
	}
	return outcome, m.catchUp(ctx)
}
