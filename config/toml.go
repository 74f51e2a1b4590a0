package config

import (
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"
)

// quotedInput matches where the TOML parser's messages repeat the input.
var quotedInput = regexp.MustCompile(` "(?:[^"\\]|\\.)*"`)

func parseTOML(path, text string) (document, error) {
	var root map[string]toml.Primitive
	meta, err := toml.Decode(text, &root)
	if bad, ok := errors.AsType[toml.ParseError](err); ok {
		// Counted from the offset: the parser's own line is one too high when the
		// offending character is the line break.
		line := lineAt(text, bad.Position.Start)
		return document{}, syntaxError(path, text, line, "not valid TOML: "+explainTOML(bad.Message))
	}
	if err != nil {
		return document{}, atLine(path, 0, err)
	}
	entries, err := flattenTOML(&meta, "", root)
	if err != nil {
		return document{}, atLine(path, 0, err)
	}
	return document{path, entries}, nil
}

func explainTOML(message string) string {
	switch {
	case strings.HasPrefix(message, "expected value but found"):
		return `expected a value; put text in "quotes", and write true and false in lower case`
	case strings.HasPrefix(message, "expected '.' or '='"):
		return "expected key = value, a [table] or a # comment"
	case strings.HasPrefix(message, "expected a top-level item to end"), strings.HasPrefix(message, "Invalid "):
		return `the value is malformed or followed by something else; put addresses, durations and sizes in "quotes"`
	}
	return quotedInput.ReplaceAllString(message, "")
}

// flattenTOML lists a table's entries by line, each table before its contents.
func flattenTOML(meta *toml.MetaData, prefix string, values map[string]toml.Primitive) ([]entry, error) {
	var entries []entry
	for name, primitive := range values {
		e := entry{key: prefix + name, line: lineOf(meta, primitive)}
		if err := meta.PrimitiveDecode(primitive, &e.value); err != nil {
			return nil, err
		}
		var contents []entry
		if _, ok := e.value.(map[string]any); ok {
			var inner map[string]toml.Primitive
			err := meta.PrimitiveDecode(primitive, &inner)
			if err == nil {
				contents, err = flattenTOML(meta, e.key+".", inner)
			}
			if err != nil {
				return nil, err
			}
			e.value = table{}
			if e.line == 0 && len(contents) > 0 { // implied by a dotted key
				e.line = contents[0].line
			}
		}
		entries = append(append(entries, e), contents...)
	}
	slices.SortFunc(entries, func(a, b entry) int {
		return cmp.Or(cmp.Compare(a.line, b.line), cmp.Compare(a.key, b.key))
	})
	return entries, nil
}

// lineOf provokes an error, the only way in which the parser tells a key's line.
func lineOf(meta *toml.MetaData, primitive toml.Primitive) int {
	located, _ := errors.AsType[toml.ParseError](meta.PrimitiveDecode(primitive, &lineProbe{}))
	return located.Position.Line
}

type lineProbe struct{}

func (*lineProbe) UnmarshalTOML(any) error { return errors.ErrUnsupported }

func lineAt(text string, offset int) int {
	return 1 + strings.Count(text[:min(max(offset, 0), len(text))], "\n")
}
