package config

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

const (
	slotPrefix = "slots."
	// Every report of the primary lists its permanent slots.
	maxSlots = 32

	// OwnSlotPrefix starts the names of the slots that pgha makes for itself.
	OwnSlotPrefix = "pgha_"
)

// The values of Slot.Type.
const (
	SlotPhysical = "physical"
	SlotLogical  = "logical"
)

var slotNamePattern = regexp.MustCompile(`^[a-z0-9_]{1,63}$`)

// Slot is a replication slot. In ignore_slots, an empty field matches any.
type Slot struct {
	Name     string `json:"name,omitempty"`
	Type     string `json:"type,omitempty"`
	Database string `json:"database,omitempty"`
	Plugin   string `json:"plugin,omitempty"`
}

// Logical is also true of a slot that has only its database set, as in Patroni.
func (s Slot) Logical() bool { return s.Type == SlotLogical || s.Type == "" && s.Database != "" }

// Covers reports whether a slot that exists has every field that s sets.
func (s Slot) Covers(found Slot) bool {
	return found == Slot{cmp.Or(s.Name, found.Name), cmp.Or(s.Type, found.Type), cmp.Or(s.Database, found.Database), cmp.Or(s.Plugin, found.Plugin)}
}

// Slot finds a permanent slot.
func (s Settings) Slot(name string) (Slot, bool) {
	if i := slices.IndexFunc(s.Slots, func(slot Slot) bool { return slot.Name == name }); i >= 0 {
		return s.Slots[i], true
	}
	return Slot{}, false
}

// HasLogicalSlots reports whether any permanent slot is logical.
func (s Settings) HasLogicalSlots() bool { return slices.ContainsFunc(s.Slots, Slot.Logical) }

// Ignores reports whether ignore_slots lists a slot.
func (s Settings) Ignores(found Slot) bool {
	return slices.ContainsFunc(s.IgnoreSlots, func(pattern Slot) bool { return pattern.Covers(found) })
}

func (s *Slot) set(field string, v any) (err error) {
	switch field {
	case "type":
		s.Type, err = optional(oneOf(SlotPhysical, SlotLogical))(v)
	case "database":
		s.Database, err = asIdentifier(v)
	case "plugin":
		s.Plugin, err = asIdentifier(v)
	default:
		err = errors.New("is no key of a slot; use type, database and plugin")
	}
	return err
}

func asIdentifier(v any) (string, error) {
	s, err := asText(v)
	if err == nil && len(s) > 63 {
		err = errors.New("is longer than PostgreSQL's 63 bytes")
	}
	return s, err
}

func (s Slot) document() map[string]any {
	doc := map[string]any{}
	for field, value := range map[string]string{"name": s.Name, "type": s.Type, "database": s.Database, "plugin": s.Plugin} {
		if value != "" {
			doc[field] = value
		}
	}
	return doc
}

// setSlot takes what follows "slots.": a name, for its table, or NAME.FIELD.
func (s *Settings) setSlot(key string, v any) error {
	name, field, isField := strings.Cut(key, ".")
	switch _, isTable := v.(table); {
	case !slotNamePattern.MatchString(name):
		return errors.New("is no valid name of a slot; use up to 63 lower-case letters, digits or '_'")
	case strings.HasPrefix(name, OwnSlotPrefix):
		return errors.New("starts as pgha's own slots do; choose another name")
	case !isField && !isTable:
		return fmt.Errorf("is a table; set its keys, as in slots.%s.type=physical", name)
	}
	i, found := slices.BinarySearchFunc(s.Slots, name, func(slot Slot, name string) int { return strings.Compare(slot.Name, name) })
	if !found {
		s.Slots = slices.Insert(s.Slots, i, Slot{Name: name})
	}
	if !isField {
		return nil
	}
	return s.Slots[i].set(field, v)
}

func (s *Settings) unsetSlot(key string) error {
	name, field, isField := strings.Cut(key, ".")
	i := slices.IndexFunc(s.Slots, func(slot Slot) bool { return slot.Name == name })
	switch {
	case i < 0:
	case isField:
		return about(slotPrefix+key, s.Slots[i].set(field, ""))
	default:
		s.Slots = slices.Delete(s.Slots, i, i+1)
	}
	return nil
}

func (s Settings) checkSlots() error {
	if len(s.Slots) > maxSlots {
		return blame(fmt.Sprintf("has more than %d entries; remove some", maxSlots), "slots")
	}
	for _, slot := range s.Slots {
		switch key := slotPrefix + slot.Name; {
		case !slotNamePattern.MatchString(slot.Name):
			return blame("is no valid name of a slot", key)
		case slot.Logical() && (slot.Database == "" || slot.Plugin == ""):
			return blame(`is logical, and needs both a database and a plugin, such as "pgoutput"`, key)
		case !slot.Logical() && slot.Database+slot.Plugin != "":
			return blame(`has a database or a plugin, which only a logical slot takes; set type = "logical"`, key)
		case !s.UseSlots:
			return blame("conflict, since the standbys keep that slot through their own; turn use_slots on", key, "postgresql.use_slots")
		}
	}
	return nil
}

// asSlotPatterns takes names or tables, and on a command line names with commas.
func asSlotPatterns(v any) (patterns []Slot, err error) {
	var items []any
	switch v := v.(type) {
	case argument:
		for _, name := range strings.FieldsFunc(string(v), func(r rune) bool { return r == ',' || r == ' ' }) {
			items = append(items, name)
		}
	case []map[string]any:
		for _, item := range v {
			items = append(items, item)
		}
	case []any:
		items = v
	default:
		return nil, wrongType("a list of names, or of tables with name, type, database and plugin", v)
	}
	for i, item := range items {
		fields, isTable := item.(map[string]any)
		if !isTable {
			fields = map[string]any{"name": item}
		}
		var pattern Slot
		for field, value := range fields {
			if field != "name" {
				err = about(field, pattern.set(field, value))
			} else if pattern.Name, err = asText(value); err == nil && !slotNamePattern.MatchString(pattern.Name) {
				err = errors.New("is no valid name of a slot")
			}
			if err != nil {
				return nil, fmt.Errorf("entry %d %w", i+1, err)
			}
		}
		patterns = append(patterns, pattern)
	}
	return patterns, nil
}

// AsSlotName spells a member's name in the letters that a slot's may have, as Patroni does too.
func AsSlotName(member string) string {
	return strings.NewReplacer("-", "_", ".", "_").Replace(strings.ToLower(member))
}
