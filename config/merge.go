package config

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Merge lays a decoded JSON object over s, as Patroni's PATCH /config does: an
// object is merged, null unsets, and any other value replaces. Text counts as
// typed on a command line, since Patroni's users quote numbers and booleans.
func (s Settings) Merge(patch map[string]any) (Settings, error) {
	s = s.clone()
	if err := s.merge("", patch); err != nil {
		return Settings{}, err
	}
	return s, s.Validate()
}

func (s *Settings) merge(prefix string, patch map[string]any) (err error) {
	for _, name := range slices.Sorted(maps.Keys(patch)) {
		key, schema := prefix+name, settingsSchema(s, "")
		switch v := patch[name].(type) {
		case nil:
			if key == "postgresql" {
				err = s.merge(key+".", map[string]any{"parameters": nil, "pg_hba": nil, "use_pg_rewind": nil, "use_slots": nil})
			} else {
				*s, err = s.Unset(key)
			}
		case map[string]any:
			if strings.HasPrefix(key, parameterPrefix) {
				return fmt.Errorf("%s takes a value, not an object", printable(key))
			} else if err = schema.set(key, table{}); err == nil {
				err = s.merge(key+".", v)
			}
		case string:
			err = schema.set(key, argument(v))
		case json.Number:
			err = schema.set(key, jsonNumber(v))
		default:
			err = schema.set(key, v)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// ParseSize reads a number of bytes, or a size such as "16MB".
func ParseSize(text string) (int64, error) { return asSize(text) }
