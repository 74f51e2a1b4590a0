package api

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/raftfsm"
)

const (
	parameterPrefix = "postgresql.parameters."
	hbaKey          = "postgresql.pg_hba"
)

var (
	// idleKeys tune what pgha does not have, or does by itself. Nothing is lost with them.
	idleKeys = []string{
		"loop_wait", "retry_timeout", "maximum_lag_on_syncnode", "max_timelines_history",
		"primary_stop_timeout", "master_stop_timeout", "member_slots_ttl", "primary_race_backoff",
	}
	// alwaysOn are parameters that pgha turns on itself.
	alwaysOn = []string{parameterPrefix + "hot_standby", parameterPrefix + "wal_log_hints"}
	// lackingKeys ask for a feature that pgha lacks, and whoever sets one relies on it.
	lackingKeys = []string{
		"standby_cluster", "postgresql.recovery_conf", "postgresql.pg_ident",
	}
)

// config shows the settings with Patroni's types. Maps are encoded in the order of their keys.
func (s *Server) config(v View) reply {
	if v.State == nil {
		return text(http.StatusBadGateway, noCluster)
	}
	settings := v.State.Settings
	doc := veil(v.State).over(settings).Document()
	doc["ttl"], doc["primary_start_timeout"] = settings.TTL.Seconds(), settings.PrimaryStartTimeout.Seconds()
	if settings.SynchronousMode != config.SyncQuorum {
		doc["synchronous_mode"] = settings.SynchronousMode == config.SyncOn
	}
	if v.State.Paused {
		doc["pause"] = true
	}
	return reply{status: http.StatusOK, body: doc}
}

// A settingsPatch is the body of a PATCH or a PUT, in pgha's terms.
type settingsPatch struct {
	// values are by dotted key.
	values  map[string]any
	pause   *bool
	ignored []string
}

func parsePatch(body map[string]any) (settingsPatch, error) {
	p := settingsPatch{values: map[string]any{}}
	return p, p.add("", body)
}

func (p *settingsPatch) add(prefix string, object map[string]any) error {
	for _, name := range slices.Sorted(maps.Keys(object)) {
		key, value := prefix+name, object[name]
		switch key {
		case "master_start_timeout":
			key = "primary_start_timeout"
		case "permanent_slots", "permanent_replication_slots":
			key = "slots"
		}
		inner, isObject := value.(map[string]any)
		list, isList := value.([]any)
		on, isFlag := asFlag(value)
		_, repeated := p.values[key]
		switch {
		case key == "pause" && !isFlag:
			return errors.New("pause must be true, false or null")
		case key == "pause":
			p.pause = &on
		case slices.Contains(idleKeys, key):
			p.ignored = append(p.ignored, key)
		case slices.Contains(alwaysOn, key) && on:
		case slices.Contains(lackingKeys, key):
			if value != nil && (!isObject && !isList || len(inner)+len(list) > 0) {
				return fmt.Errorf("%s is Patroni's, and pgha has no such feature: remove it", key)
			}
		case isObject && (key == "postgresql" || key+"." == parameterPrefix):
			if err := p.add(key+".", inner); err != nil {
				return err
			}
		case repeated:
			return fmt.Errorf("%q is set twice, in two spellings", key)
		default:
			p.values[key] = value
		}
	}
	return nil
}

// asFlag reads a boolean as Patroni does. null is false.
func asFlag(value any) (on, ok bool) {
	word := strings.ToLower(fmt.Sprint(value))
	on = slices.Contains([]string{"true", "on", "yes", "1"}, word)
	return on, on || value == nil || slices.Contains([]string{"false", "off", "no", "0"}, word)
}

// applyTo gives the settings after a PATCH, or with replace after a PUT.
func (p settingsPatch) applyTo(state *raftfsm.State, replace bool) (config.Settings, error) {
	values, err := veil(state).lift(p.values, state.Settings)
	if err != nil {
		return config.Settings{}, err
	} else if replace {
		return config.DefaultSettings().Merge(values)
	}
	return state.Settings.Merge(values)
}

func configure(replace bool) command {
	return func(ctx context.Context, s *Server, body []byte) reply {
		var object map[string]any
		if err := decode(body, &object); err != nil {
			return text(http.StatusBadRequest, "%s", err)
		} else if len(object) == 0 {
			return text(http.StatusBadRequest, "the body holds no settings")
		}
		patch, err := parsePatch(object)
		if err != nil {
			return text(http.StatusBadRequest, "%s", err)
		}
		if replace && patch.pause == nil {
			patch.pause = new(false)
		}
		_, err = s.Agent.Configure(ctx, func(state *raftfsm.State) (config.Settings, error) { return patch.applyTo(state, replace) }, patch.pause)
		if err != nil {
			return failure(err, http.StatusBadRequest)
		}
		answer := s.config(s.Agent.View())
		if len(patch.ignored) > 0 {
			answer.warning = "pgha has no use for these, and has not stored them: " + strings.Join(patch.ignored, ", ")
		}
		return answer
	}
}
