package agent

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"sync"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/transport"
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
		serve := relay(Reload)
		if name == m.Node.Name {
			serve = (*member).serveReload // a call to itself would not outlive the secret that it was made with
		}
		outcome, err := serve(m, ctx, order, progress)
		if err != nil {
			return Outcome{}, err
		}
		messages = append(messages, outcome.Message)
	}
	return changed("%s", strings.Join(messages, "\n"))
}

func (m *member) serveReload(ctx context.Context, order Order, progress func(string)) (Outcome, error) {
	before, _ := m.store.State().Member(m.id)
	message, err := m.reload(ctx)
	if err != nil || order.NoWait || before.Tags.Equal(*m.tags.Load()) {
		return Outcome{true, message}, err
	}
	err = m.await(ctx, progress, func(v view) (string, error) {
		if record, _ := v.State.Member(m.id); !record.Tags.Equal(*m.tags.Load()) {
			return "publishing the tags", nil
		}
		return "", nil
	})
	if err == nil {
		// The next command may be given on any member.
		_, err = m.awaitMembers(ctx, progress, func(view, raftfsm.Member, ha.Report) bool { return true })
	}
	return Outcome{true, message}, err
}

// reload takes the secrets, the API's credentials and the node file's tags and hooks, and has PostgreSQL read its own files.
func (a *agent) reload(ctx context.Context) (string, error) {
	node, err := config.Load(a.Node.Path)
	var access config.APIAccess
	if err == nil {
		access, err = node.API.ReadAccess()
	}
	m, rotated := a.member.Load(), ""
	if err == nil && m != nil {
		rotated, err = m.rotateSecrets(ctx, node.SecretFile)
	} else if err == nil {
		err = a.takeSecrets(node.SecretFile)
	}
	if err != nil {
		return "", fmt.Errorf("%s keeps its configuration: %w", a.Node.Name, err)
	}
	a.tags.Store(&node.Tags)
	if server := a.api.Load(); server != nil {
		server.SetAccess(access)
	}
	if m != nil {
		m.setup.reloadDue.Store(true)
	}
	a.takeHooks(node.Hooks) // after that, so that on_reload follows the server's reload
	if m != nil {
		m.wakeup.send()
	}
	message := a.Node.Name + " reloaded" + rotated
	rest, running := node, a.Node
	rest.Tags, rest.Hooks, rest.Bootstrap, rest.SecretFile = running.Tags, running.Hooks, running.Bootstrap, running.SecretFile
	rest.API, running.API = config.API{Listen: rest.API.Listen}, config.API{Listen: running.API.Listen}
	if !reflect.DeepEqual(rest, running) {
		message += "; the changes to its node file other than tags, hooks and who may use the API need a restart of the agent (SIGUSR2, or `systemctl restart pgha`)"
	}
	return message, nil
}

// takeSecrets is for a node that is no member, and so has no peer to lose.
func (a *agent) takeSecrets(path string) error {
	secrets, err := config.ReadSecrets(path)
	if err == nil {
		_, err = a.keys.Rotate(secrets, func(*transport.Keys) error { return nil })
	}
	return err
}

// rotateSecrets takes up a changed secret file. What it returns continues "NAME reloaded".
func (m *member) rotateSecrets(ctx context.Context, path string) (string, error) {
	secrets, err := config.ReadSecrets(path)
	if err != nil {
		return "", err
	}
	var unasked []string
	rotated, err := m.keys.Rotate(secrets, func(next *transport.Keys) error {
		var lost []string
		if lost, unasked = m.tryKeys(ctx, next); len(lost) > 0 {
			return fmt.Errorf("the secrets in %s could cut it off from %s. Put the file back, since a restart would take it as it is. "+
				"Then rotate in three rounds, each with `pgha reload` on every member: add the new secret as the last line, move it to the top, remove the old one",
				path, strings.Join(lost, ", "))
		}
		return ctx.Err()
	})
	if !rotated {
		return "", err
	}
	m.Log.Info("took up the changed secret file", "secrets", len(secrets))
	message := ", and now has one secret"
	if len(secrets) > 1 {
		message = fmt.Sprintf(", and now uses the first of %d secrets", len(secrets))
	}
	if len(unasked) > 0 {
		message += fmt.Sprintf("; it cannot reach %s, which must get the same secret file", strings.Join(unasked, ", "))
	}
	return message, nil
}

// tryKeys names the members that this one reaches now but would not with next,
// and those that it reaches with neither. One handshake speaks for gossip too:
// both need each side to accept the other's first secret.
func (m *member) tryKeys(ctx context.Context, next *transport.Keys) (lost, unreachable []string) {
	members := m.store.State().Members
	then, now := make([]error, len(members)), make([]error, len(members))
	var calls sync.WaitGroup
	for i, other := range members {
		if other.ID != m.id {
			calls.Go(func() { then[i] = m.port.Try(ctx, next, other.Address, other.ID) })
			calls.Go(func() { now[i] = m.port.Try(ctx, m.keys, other.Address, other.ID) })
		}
	}
	calls.Wait()
	for i, other := range members {
		switch {
		case then[i] == nil:
		// Gossip may get through where a connection does not, and the lease rests on it.
		case now[i] == nil || m.gossip.Alive(other.ID) && !errors.Is(now[i], transport.ErrWrongSecret):
			lost = append(lost, other.Name)
		default:
			unreachable = append(unreachable, other.Name)
		}
	}
	return lost, unreachable
}

func (a *agent) reloadOnSignal() {
	for range a.Reload {
		if message, err := a.reload(a.ctx); err != nil {
			a.Log.Error("cannot reload", "error", err)
		} else {
			a.Log.Info(message)
		}
	}
}
