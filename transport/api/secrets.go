package api

import (
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/raftfsm"
)

const hiddenPrefix = "(hidden "

// A cover stands in for the values that may hold a password, since anybody may
// read. It is a keyed digest: a checksum of /config notices a change beneath
// it, and nobody can try guesses against it.
type cover struct{ key string }

func veil(state *raftfsm.State) cover { return cover{state.Cluster.ReplicationPassword} }

func (c cover) hide(name, value string) string {
	mac := hmac.New(sha256.New, []byte(c.key))
	_, _ = mac.Write([]byte("api\x00" + name + "\x00" + value))
	return fmt.Sprintf("%s%x)", hiddenPrefix, mac.Sum(nil)[:8])
}

// parameter hides commands, connection strings, and whatever an unknown extension is told.
func (c cover) parameter(name, value string) string {
	extension, _, dotted := strings.Cut(name, ".")
	risky := strings.HasSuffix(name, "_command") || strings.HasSuffix(name, "conninfo") ||
		dotted && extension != "pg_stat_statements" && extension != "auto_explain"
	if !risky || slices.Contains([]string{"", "on", "off", "true", "false"}, value) {
		return value
	}
	return c.hide(name, value)
}

// rule hides a pg_hba line with an option, such as ldapbindpasswd, or a comment.
func (c cover) rule(line string) string {
	if strings.ContainsAny(line, "=#") {
		return c.hide("pg_hba", line)
	}
	return line
}

// over returns a copy of s that is fit to be shown.
func (c cover) over(s config.Settings) config.Settings {
	parameters, rules := map[string]string{}, make([]string, len(s.HBA))
	for name, value := range s.Parameters {
		parameters[name] = c.parameter(name, value)
	}
	for i, line := range s.HBA {
		rules[i] = c.rule(line)
	}
	s.Parameters, s.HBA = parameters, rules
	return s
}

var errStaleCover = errors.New("is hidden, and stands for no value that is set there now: send the value itself, or read /config again")

// lift puts back what over has hidden in a flat patch, so that a script may send what it has read.
// A cover fits only its own key: moved to another, it could make a secret show.
func (c cover) lift(patch map[string]any, current config.Settings) (map[string]any, error) {
	lifted := maps.Clone(patch)
	for key, value := range patch {
		if text, _ := value.(string); strings.Contains(text, hiddenPrefix) {
			name := strings.ToLower(strings.TrimPrefix(key, parameterPrefix))
			if text != c.hide(name, current.Parameters[name]) {
				return nil, fmt.Errorf("%q %w", key, errStaleCover)
			}
			lifted[key] = current.Parameters[name]
		}
	}
	lines, isList := patch[hbaKey].([]any)
	if !isList {
		return lifted, nil
	}
	lines = slices.Clone(lines)
	for i, line := range lines {
		if text, _ := line.(string); strings.Contains(text, hiddenPrefix) {
			found := slices.IndexFunc(current.HBA, func(old string) bool { return c.rule(old) == text })
			if found < 0 {
				return nil, fmt.Errorf("%s entry %d %w", hbaKey, i+1, errStaleCover)
			}
			lines[i] = current.HBA[found]
		}
	}
	lifted[hbaKey] = lines
	return lifted, nil
}
