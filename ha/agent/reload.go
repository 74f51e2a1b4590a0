package agent

import (
	"context"
	"fmt"
	"reflect"
	"strings"

	"github.com/pgha/pgha/config"
)

// reloadMembers is `pgha reload`.
func (m *member) reloadMembers(ctx context.Context, order Order, progress func(string)) (Outcome, error) {
	names := order.Names
	if len(names) == 0 {
		names = []string{m.Node.Name}
	}
	var messages []string
	for _, name := range names {
		order.Names = []string{name}
		outcome, err := relay(Reload)(m, ctx, order, progress)
		if err != nil {
			return Outcome{}, err
		}
		messages = append(messages, outcome.Message)
	}
	return changed("%s", strings.Join(messages, "\n"))
}

func (m *member) serveReload(ctx context.Context, order Order, progress func(string)) (Outcome, error) {
	message, err := m.reload()
	if err != nil || order.NoWait {
		return Outcome{true, message}, err
	}
	return Outcome{true, message}, m.await(ctx, progress, func(v view) (string, error) {
		if record, _ := v.State.Member(m.id); !record.Tags.Equal(*m.tags.Load()) {
			return "publishing the tags", nil
		}
		return "", nil
	})
}

// reload takes the tags from the node file, and has PostgreSQL read its own files.
func (a *agent) reload() (string, error) {
	node, err := config.Load(a.Node.Path)
	if err != nil {
		return "", fmt.Errorf("%s keeps its configuration: %w", a.Node.Name, err)
	}
	a.tags.Store(&node.Tags)
	if m := a.member.Load(); m != nil {
		m.setup.reloadDue.Store(true)
		m.wakeup.send()
	}
	rest, running := node, a.Node
	rest.Tags, rest.Bootstrap = running.Tags, running.Bootstrap
	if !reflect.DeepEqual(rest, running) {
		return a.Node.Name + " reloaded; the changes to its node file other than tags need a restart of the agent (SIGUSR2)", nil
	}
	return a.Node.Name + " reloaded", nil
}

func (a *agent) reloadOnSignal() {
	for range a.Reload {
		if message, err := a.reload(); err != nil {
			a.Log.Error("cannot reload", "error", err)
		} else {
			a.Log.Info(message)
		}
	}
}
