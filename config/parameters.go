package config

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

const (
	parameterPrefix = "postgresql.parameters."

	// Settings are copied into every Raft snapshot, so they are bounded.
	maxParameters     = 512
	maxParameterValue = 8 << 10
)

// postgresql.conf takes at most one dot in a name.
var parameterPattern = regexp.MustCompile(`^[a-z_][a-z0-9_]{0,62}(\.[a-z_][a-z0-9_]{0,62})?$`)

// managedParameters says why each is pgha's to set, or what to use instead.
var managedParameters = map[string]string{
	"listen_addresses":        "set postgres.listen in each node file",
	"port":                    "set postgres.port in each node file",
	"unix_socket_directories": "set postgres.socket_dir in each node file",
	"cluster_name":            "set cluster and name in each node file",
	"data_directory":          "set postgres.data_dir in each node file",
	"config_file":             "put your settings in postgresql.parameters",
	"hba_file":                "put your rules in postgresql.pg_hba",
	"ident_file":              "edit pg_ident.conf",
	"hot_standby":             "standbys must answer queries to be monitored, so remove it",
	"wal_log_hints":           "pg_rewind depends on it, so remove it",
	"restart_after_crash":     "pgha chooses between a restart and a failover, so use primary_start_timeout",
	"primary_conninfo":        "standbys follow the current primary by themselves, so remove it",
	"primary_slot_name":       "turn slots on or off with postgresql.use_slots",
	"promote_trigger_file":    "a promotion without the lease could make a second primary, so remove it",
	"recovery_target":         "a standby with a recovery target would stop following the primary, so remove it",
}

// Managed reports whether pgha sets a PostgreSQL parameter itself, and so
// refuses it in postgresql.parameters.
func Managed(parameter string) bool { return managedAdvice(strings.ToLower(parameter)) != "" }

func managedAdvice(name string) string {
	if strings.HasPrefix(name, "recovery_target_") {
		name = "recovery_target"
	}
	return managedParameters[name]
}

func (s *Settings) setParameter(name string, v any, known []key) error {
	name = strings.ToLower(name)
	// PostgreSQL would refuse to start on a setting that slipped into this table.
	for _, k := range known {
		if leaf(k.name) == name {
			return fmt.Errorf("is not a PostgreSQL parameter; the key is %s, which belongs %s", k.name, place(k.name))
		}
	}
	if _, ok := v.(table); ok {
		return nil // the first half of an unquoted name such as auto_explain.log_analyze
	}
	value, err := asParameterValue(v)
	if err != nil {
		return err
	}
	if err := checkParameter(name, value); err != nil {
		return err
	}
	if s.Parameters == nil {
		s.Parameters = map[string]string{}
	}
	s.Parameters[name] = value
	return nil
}

func asParameterValue(v any) (string, error) {
	switch v {
	case true:
		return "on", nil
	case false:
		return "off", nil
	}
	if f, ok := v.(float64); ok && (math.IsNaN(f) || math.IsInf(f, 0)) {
		return "", errors.New("must be a finite number")
	}
	s, ok := scalarText(v)
	if !ok {
		return "", wrongType(`text (write a list as "a,b"), a number, true or false`, v)
	}
	return s, nil
}

func checkParameter(name, value string) error {
	if advice := managedAdvice(name); advice != "" {
		return errors.New("is set by pgha; " + advice)
	}
	switch {
	case !parameterPattern.MatchString(name):
		return errors.New("is not a valid parameter name; use letters, digits and '_', with one '.' after an extension's name")
	case name == "include" || name == "include_dir" || name == "include_if_exists":
		return errors.New("is a directive, not a parameter; put it in postgresql.conf on each node")
	case strings.ContainsAny(value, "\x00\n\r"):
		return errors.New("holds a line break or a NUL; keep the value on one line")
	case !utf8.ValidString(value):
		return errNotUTF8
	case len(value) > maxParameterValue:
		return fmt.Errorf("is too long; keep it within %s", FormatSize(maxParameterValue))
	case name == "recovery_min_apply_delay":
		return errors.New("would delay every standby; set tags.replay_delay in one node file")
	case name == "wal_level" && strings.EqualFold(strings.TrimSpace(value), "minimal"):
		return errors.New(`cannot be "minimal", which rules out replication; use "replica" or "logical"`)
	case name == "max_wal_senders" && !isPositive(value):
		return errors.New("must be a whole number above 0, or no standby can connect; allow two for each member")
	}
	return nil
}

func isPositive(value string) bool {
	n, err := strconv.Atoi(strings.TrimSpace(value))
	return err == nil && n > 0
}

func (s Settings) checkParameters() error {
	if len(s.Parameters) > maxParameters {
		return blame(fmt.Sprintf("has more than %d entries; remove some", maxParameters), parent(parameterPrefix))
	}
	for _, name := range slices.Sorted(maps.Keys(s.Parameters)) {
		if err := checkParameter(name, s.Parameters[name]); err != nil {
			return about(parameterPrefix+name, err)
		}
	}
	const standbyNames = "synchronous_standby_names"
	if _, ok := s.Parameters[standbyNames]; ok && s.SynchronousMode != SyncOff {
		return blame("conflict, since pgha picks the synchronous standbys in this mode; unset the parameter and use synchronous_node_count",
			"synchronous_mode", parameterPrefix+standbyNames)
	}
	return nil
}
