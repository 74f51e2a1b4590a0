package config

import (
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"
)

// SyncMode says which standbys a commit waits for.
type SyncMode string

// The values of synchronous_mode.
const (
	SyncOff    SyncMode = "off"    // none
	SyncOn     SyncMode = "on"     // the ones that pgha has picked
	SyncQuorum SyncMode = "quorum" // whichever answer first
)

// Settings are shared by the whole cluster and stored in Raft. The JSON tags
// are that stored form; Document gives the form that operators see.
type Settings struct {
	TTL                   time.Duration     `json:"ttl"`
	SynchronousMode       SyncMode          `json:"synchronous_mode"`
	SynchronousModeStrict bool              `json:"synchronous_mode_strict"`
	SynchronousNodeCount  int               `json:"synchronous_node_count"`
	MaximumLagOnFailover  int64             `json:"maximum_lag_on_failover"` // bytes
	CheckTimeline         bool              `json:"check_timeline"`
	FailsafeMode          bool              `json:"failsafe_mode"`
	PrimaryStartTimeout   time.Duration     `json:"primary_start_timeout"`
	ForkRetention         time.Duration     `json:"fork_retention"` // 0 keeps for ever
	UsePgRewind           bool              `json:"use_pg_rewind"`
	UseSlots              bool              `json:"use_slots"`
	Parameters            map[string]string `json:"parameters,omitempty"` // lower-case names, unquoted values
	HBA                   []string          `json:"pg_hba,omitempty"`
	Slots                 []Slot            `json:"slots,omitempty"` // by name
	IgnoreSlots           []Slot            `json:"ignore_slots,omitempty"`
}

// DefaultSettings returns the settings of a cluster in which nothing was set.
func DefaultSettings() Settings {
	return Settings{
		TTL:                  3 * time.Second,
		SynchronousMode:      SyncOff,
		SynchronousNodeCount: 1,
		MaximumLagOnFailover: 1 << 20,
		CheckTimeline:        true,
		FailsafeMode:         true,
		PrimaryStartTimeout:  30 * time.Second,
		ForkRetention:        30 * day,
		UsePgRewind:          true,
		UseSlots:             true,
	}
}

// LoadSettings lays a TOML or JSON file over base. Parameters and slots are merged by
// name; any other key in the file, pg_hba included, replaces the old value.
func LoadSettings(path string, base Settings) (Settings, error) {
	text, err := readText(path, nil)
	if err != nil {
		return Settings{}, err
	}
	parse := parseTOML
	if strings.HasPrefix(strings.TrimSpace(text), "{") {
		parse = parseJSON
	}
	doc, err := parse(path, text)
	if err != nil {
		return Settings{}, err
	}
	if len(doc.entries) == 0 {
		return Settings{}, fmt.Errorf("%s holds no settings; check that it is the right file and was written in full", path)
	}
	for _, e := range doc.entries {
		if e.key+"." == bootstrapPrefix {
			return Settings{}, atLine(path, e.line, errBootstrapTable)
		}
	}
	s := base.clone()
	if err := doc.applyTo(settingsSchema(&s, "")); err != nil {
		return Settings{}, err
	}
	if err := s.Validate(); err != nil {
		return Settings{}, doc.locate("", err)
	}
	return s, nil
}

// Validate returns the first problem with s. Its answer depends on s alone, so
// every member gives the same one.
func (s Settings) Validate() error {
	if err := s.checkValues(); err != nil {
		return err
	}
	return s.checkSlots()
}

func (s Settings) checkValues() error {
	// Feeding each value back to its parser keeps every rule in one place.
	for _, k := range settingKeys(&s) {
		if err := k.set(k.get()); err != nil {
			return about(k.name, err)
		}
	}
	if err := s.checkParameters(); err != nil {
		return err
	}
	if stored, _ := json.Marshal(s); len(stored) > maxStoredSettings {
		return blame(fmt.Sprintf("take more than %s together; move some to PostgreSQL's own files", FormatSize(maxStoredSettings)),
			parent(parameterPrefix), "postgresql.pg_hba")
	}
	return nil
}

// Equal reports whether two settings mean the same.
func (s Settings) Equal(other Settings) bool {
	return reflect.DeepEqual(s.Document(), other.Document())
}

// Set returns a copy of s in which a dotted key has the value typed on a
// command line. A slot takes several keys, so it may be left incomplete.
func (s Settings) Set(key, value string) (Settings, error) {
	s = s.clone()
	if err := settingsSchema(&s, "").set(key, argument(value)); err != nil {
		return Settings{}, err
	}
	if err := s.checkValues(); err != nil {
		return Settings{}, err
	}
	return s, nil
}

// Unset returns a copy of s in which a dotted key has its default. A parameter
// is removed, and postgresql.parameters removes them all.
func (s Settings) Unset(key string) (Settings, error) {
	s = s.clone()
	if key+"." == parameterPrefix {
		s.Parameters = nil
		return s, nil
	}
	if name, ok := strings.CutPrefix(key, parameterPrefix); ok {
		delete(s.Parameters, strings.ToLower(name))
		return s, nil
	}
	if key+"." == slotPrefix {
		s.Slots = nil
		return s, nil
	}
	if rest, ok := strings.CutPrefix(key, slotPrefix); ok {
		err := s.unsetSlot(rest)
		return s, err
	}
	defaults := DefaultSettings()
	schema := settingsSchema(&defaults, "")
	if slices.Contains(schema.tables(), key) {
		return Settings{}, fmt.Errorf("%s is a table; unset the keys in it one by one", key)
	}
	k, ok := schema.find(key)
	if !ok {
		return Settings{}, schema.unknownKey(key)
	}
	if err := settingsSchema(&s, "").set(key, k.get()); err != nil {
		return Settings{}, err
	}
	return s, nil
}

// Document returns s nested under the public key names. Encoded as TOML or
// JSON, it is a file for LoadSettings.
func (s Settings) Document() map[string]any {
	parameters := map[string]any{}
	for name, value := range s.Parameters {
		parameters[name] = value
	}
	postgresql := map[string]any{"parameters": parameters}
	slots := map[string]any{}
	for _, slot := range s.Slots {
		fields := slot.document()
		delete(fields, "name")
		slots[slot.Name] = fields
	}
	doc := map[string]any{"postgresql": postgresql, "slots": slots}
	for _, k := range settingKeys(&s) {
		if name, ok := strings.CutPrefix(k.name, "postgresql."); ok {
			postgresql[name] = k.get()
		} else {
			doc[k.name] = k.get()
		}
	}
	if len(s.Slots) == 0 {
		delete(doc, "slots")
	}
	if len(s.IgnoreSlots) == 0 {
		delete(doc, "ignore_slots")
	}
	return doc
}

func (s Settings) clone() Settings {
	s.Parameters = maps.Clone(s.Parameters)
	s.HBA, s.Slots = slices.Clone(s.HBA), slices.Clone(s.Slots)
	return s
}
