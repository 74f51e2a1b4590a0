package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/transport/rpc"
)

const methodCheckSettings = "check_settings"

// ErrStaleSettings refuses a change that was made from an older version. The agent then has a newer one.
var ErrStaleSettings = errors.New("somebody changed the settings meanwhile: run the command again")

// Settings are the cluster settings, with the version that a change must name.
type Settings struct {
	Version  uint64          `json:"version"`
	Settings config.Settings `json:"settings"`
}

func (m *member) showSettings(context.Context, Order, func(string)) (Settings, error) {
	state := m.store.State()
	return Settings{state.SettingsVersion, state.Settings}, nil
}

// configureCluster is `pgha config set`, `unset` and `apply`.
func (m *member) configureCluster(ctx context.Context, order Order, progress func(string)) (Outcome, error) {
	if order.Settings == nil {
		return Outcome{}, errors.New("no settings were given")
	}
	old, next := m.store.State().Settings, order.Settings.Settings
	if err := next.Validate(); err != nil {
		return Outcome{}, err
	}
	keys := strings.Join(changedKeys("", old.Document(), next.Document()), ", ")
	if keys == "" {
		return unchanged("the settings are as asked")
	}
	if !maps.Equal(old.Parameters, next.Parameters) || next.TTL < old.TTL {
		if err := m.checkOnServers(ctx, next); err != nil {
			return Outcome{}, err
		}
	}
	err := m.commit(ctx, raftfsm.SetSettings{Version: order.Settings.Version, Settings: next, From: m.id, Keys: keys})
	if errors.Is(err, raftfsm.ErrConflict) && !m.store.State().Settings.Equal(next) {
		return Outcome{}, ErrStaleSettings
	} else if err != nil && !errors.Is(err, raftfsm.ErrConflict) {
		return Outcome{}, err
	}
	outcome := Outcome{true, "changed " + keys}
	if order.NoWait {
		return outcome, nil
	}
	pending := map[string]bool{}
	_, err = m.awaitMembers(ctx, progress, func(_ view, member raftfsm.Member, r ha.Report) bool {
		pending[member.Name] = len(r.Pending) > 0
		return r.Settings == 0 || r.Settings > order.Settings.Version
	})
	if slices.Contains(slices.Collect(maps.Values(pending)), true) {
		outcome.Message += "; PostgreSQL needs a restart: run `pgha restart --pending --rolling`"
	}
	return outcome, err
}

// checkOnServers has every reachable server judge the settings: hosts differ
// in their memory, their libraries and their watchdogs.
func (m *member) checkOnServers(ctx context.Context, settings config.Settings) error {
	var judges []raftfsm.Member
	err := m.check(ctx, func(v view) error {
		judges = slices.DeleteFunc(slices.Clone(v.State.Members), func(member raftfsm.Member) bool {
			r, _ := v.reportOf(member.ID)
			return !r.Position.Known()
		})
		if len(judges) == 0 {
			return errors.New("no member with data is reachable to check the settings: see `pgha status`")
		}
		return nil
	})
	for _, judge := range judges {
		if err == nil {
			_, err = m.call(ctx, judge, methodCheckSettings, Order{Settings: &Settings{Settings: settings}}, nil)
		}
	}
	if _, answered := errors.AsType[rpc.RemoteError](err); answered {
		return badParameters{err}
	}
	return err
}

// badParameters is a server's verdict, as opposed to a failure to get one.
type badParameters struct{ error }

func (m *member) checkSettings(ctx context.Context, order Order, _ func(string)) (Outcome, error) {
	if m.server == nil || order.Settings == nil {
		return Outcome{}, errors.New("nothing to check here")
	}
	next := order.Settings.Settings
	if err := m.watch.watchdog.allows(m.watch.guard(), next.TTL); err != nil {
		return Outcome{}, fmt.Errorf("%s %w", m.Node.Name, err)
	}
	return Outcome{}, m.server.CheckSettings(ctx, next)
}

// changedKeys lists, in dotted form, the keys that differ between two documents.
func changedKeys(prefix string, old, next map[string]any) []string {
	all := map[string]any{}
	maps.Copy(all, old)
	maps.Copy(all, next)
	var keys []string
	for _, key := range slices.Sorted(maps.Keys(all)) {
		if _, isTable := all[key].(map[string]any); isTable {
			a, _ := old[key].(map[string]any)
			b, _ := next[key].(map[string]any)
			keys = append(keys, changedKeys(prefix+key+".", a, b)...)
		} else if !reflect.DeepEqual(old[key], next[key]) {
			keys = append(keys, prefix+key)
		}
	}
	return keys
}
