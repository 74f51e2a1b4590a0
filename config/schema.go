package config

import (
	"fmt"
	"slices"
	"strings"
)

// A key ties a public, dotted name to one field of one Node or Settings.
type key struct {
	name string
	set  func(value any) error
	get  func() any // in a form that set takes back; settings only
}

func bind[T any](name string, field *T, parse parser[T]) key {
	return key{name: name, set: func(v any) (err error) {
		*field, err = parse(v)
		return err
	}}
}

// An openTable holds names that the operator chooses.
type openTable struct {
	prefix string // ends in a dot
	set    func(name string, value any) error
}

// A schema is everything that one kind of file may hold.
type schema struct {
	keys []key
	open []openTable
}

func (s schema) find(name string) (key, bool) {
	for _, k := range s.keys {
		if k.name == name {
			return k, true
		}
	}
	return key{}, false
}

// set stores one value. Its errors start with the key.
func (s schema) set(name string, v any) error {
	if k, ok := s.find(name); ok {
		return about(name, k.set(v))
	}
	_, isTable := v.(table)
	if slices.Contains(s.tables(), name) {
		if isTable {
			return nil
		}
		return fmt.Errorf("%s is a table; set the keys in it one by one, under [%s] in a file", name, name)
	}
	for _, t := range s.open {
		if rest, ok := strings.CutPrefix(name, t.prefix); ok {
			return about(name, t.set(rest, v))
		}
	}
	if isTable {
		return s.unknownTable(name)
	}
	return s.unknownKey(name)
}

// tables lists the tables that keys can be put in.
func (s schema) tables() []string {
	var names []string
	for _, k := range s.keys {
		if t := parent(k.name); t != "" && !slices.Contains(names, t) {
			names = append(names, t)
		}
	}
	for _, t := range s.open {
		names = append(names, parent(t.prefix))
	}
	return names
}

// about puts a key in front of a parser's complaint.
func about(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %w", printable(name), err)
}

func parent(name string) string { return name[:max(strings.LastIndex(name, "."), 0)] }

func leaf(name string) string { return name[strings.LastIndex(name, ".")+1:] }
