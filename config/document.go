package config

import (
	"errors"
	"fmt"
	"strings"
)

// A document is a parsed file: its tables and values, flattened, in the order
// in which they were written.
type document struct {
	path    string
	entries []entry
}

type entry struct {
	key   string // dotted, from the top of the file
	value any    // string, bool, int64, float64, []any, table, or a type that no key takes
	line  int
}

// table is the value of an entry that opens a table.
type table struct{}

// applyTo sets every key of the document, and stops at the first bad one.
func (d document) applyTo(s schema) error {
	seen := map[string]int{}
	for _, e := range d.entries {
		if err := s.set(e.key, e.value); err != nil {
			return atLine(d.path, e.line, err)
		}
		if _, ok := e.value.(table); ok {
			continue
		}
		// The parsers let through a.b beside "a.b", or Work_Mem beside work_mem.
		name := strings.ToLower(e.key)
		if first, ok := seen[name]; ok {
			return atLine(d.path, e.line, fmt.Errorf("%s is already set on line %d; remove one of the two", e.key, first))
		}
		seen[name] = e.line
	}
	return nil
}

// A keyError blames keys for a problem that shows only once all are read.
type keyError struct {
	keys    []string
	problem string
}

func blame(problem string, keys ...string) error { return &keyError{keys, problem} }

func (e *keyError) Error() string { return strings.Join(e.keys, " and ") + " " + e.problem }

// locate gives err the file, and the last line that holds a key it blames.
// Those keys are looked for under prefix.
func (d document) locate(prefix string, err error) error {
	line := 0
	if blamed, ok := errors.AsType[*keyError](err); ok {
		for _, e := range d.entries {
			for _, k := range blamed.keys {
				if strings.EqualFold(e.key, prefix+k) {
					line = e.line
				}
			}
		}
	}
	return atLine(d.path, line, err)
}

// syntaxError prefers a cause that is hard to see in an editor to the parser's
// own account of it.
func syntaxError(path, text string, line int, message string) error {
	if lines := strings.Split(text, "\n"); line >= 1 && line <= len(lines) {
		code, _, _ := strings.Cut(strings.TrimLeft(lines[line-1], " \t"), "#")
		switch {
		case strings.HasPrefix(code, "```"):
			message = "this line is a Markdown code fence; remove it"
		case strings.HasPrefix(code, "//"), strings.HasPrefix(code, "/*"), strings.HasPrefix(code, ";"):
			message = "this kind of comment is not allowed; TOML takes # comments, and JSON none"
		}
		if cause := findTypography(code); cause != nil {
			return atLine(path, line, fmt.Errorf("this line %w", cause))
		}
	}
	return atLine(path, line, errors.New(message))
}
