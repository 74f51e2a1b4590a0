package config

import (
	"errors"
	"time"
)

const (
	minTTL              = 500 * time.Millisecond
	maxTTL              = 5 * time.Minute
	maxSynchronousNodes = 64
	// maxStoredSettings keeps a change within one call to the Raft leader.
	maxStoredSettings = 512 << 10
)

var errBootstrapTable = errors.New("[bootstrap] belongs in a node file; here, write its keys at the top level and [bootstrap.postgresql] as [postgresql]")

// settingKeys is the one table of cluster settings, bound to the fields of s.
// Files, the command line, validation and display all go through it.
func settingKeys(s *Settings) []key {
	return []key{
		setting("ttl", &s.TTL, durationBetween(minTTL, maxTTL)),
		setting("synchronous_mode", &s.SynchronousMode, asSyncMode),
		setting("synchronous_mode_strict", &s.SynchronousModeStrict, asBool),
		setting("synchronous_node_count", &s.SynchronousNodeCount, intBetween(1, maxSynchronousNodes)),
		setting("maximum_lag_on_failover", &s.MaximumLagOnFailover, asSize),
		setting("check_timeline", &s.CheckTimeline, asBool),
		setting("failsafe_mode", &s.FailsafeMode, asBool),
		setting("primary_start_timeout", &s.PrimaryStartTimeout, asDuration),
		setting("fork_retention", &s.ForkRetention, asDuration),
		setting("ignore_slots", &s.IgnoreSlots, asSlotPatterns),
		setting("postgresql.use_pg_rewind", &s.UsePgRewind, asBool),
		setting("postgresql.use_slots", &s.UseSlots, asBool),
		setting("postgresql.pg_hba", &s.HBA, asHBA),
	}
}

// settingsSchema places the settings of s under prefix.
func settingsSchema(s *Settings, prefix string) schema {
	keys := settingKeys(s)
	for i := range keys {
		keys[i].name = prefix + keys[i].name
	}
	return schema{keys: keys, open: []openTable{{prefix + parameterPrefix, func(name string, v any) error {
		return s.setParameter(name, v, keys)
	}}, {prefix + slotPrefix, s.setSlot}}}
}

func setting[T any](name string, field *T, parse parser[T]) key {
	k := bind(name, field, parse)
	k.get = func() any { return documentValue(*field) }
	return k
}

// documentValue gives a field the type that it has in a parsed file.
func documentValue(field any) any {
	switch v := field.(type) {
	case time.Duration:
		return formatDuration(v)
	case SyncMode:
		return string(v)
	case int:
		return int64(v)
	case []string:
		list := make([]any, len(v))
		for i, s := range v {
			list[i] = s
		}
		return list
	case []Slot:
		list := make([]any, len(v))
		for i, slot := range v {
			list[i] = slot.document()
		}
		return list
	}
	return field
}

func asSyncMode(v any) (SyncMode, error) {
	if on, err := asBool(v); err == nil {
		if on {
			return SyncOn, nil
		}
		return SyncOff, nil
	}
	mode, err := oneOf(string(SyncOff), string(SyncOn), string(SyncQuorum))(v)
	if err != nil {
		return "", errors.New(`must be true (or "on"), false (or "off"), or "quorum"`)
	}
	return SyncMode(mode), nil
}
