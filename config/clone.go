package config

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
)

// What pgha replaces in the words of a Restore.
const (
	DataDirWord = "{data_dir}"
	SourceWord  = "{source}"
)

// Restore is an operator's command that fills the data directory.
type Restore []string

// ParseRestore splits a line into words, as the node file does.
func ParseRestore(line string) (Restore, error) { return asCommand(line) }

// NeedsSource is true of a command that copies from a running member.
func (r Restore) NeedsSource() bool {
	return slices.ContainsFunc(r, func(word string) bool { return strings.Contains(word, SourceWord) })
}

// Words fills in the data directory and the source's connection string.
func (r Restore) Words(dataDir, source string) []string {
	words := slices.Clone(r)
	for i, word := range words {
		words[i] = strings.NewReplacer(DataDirWord, dataDir, SourceWord, source).Replace(word)
	}
	return words
}

// restoresFrom parses one command, or a list of them. Relative programs start from dir.
func restoresFrom(dir string) parser[[]Restore] {
	return func(v any) (commands []Restore, err error) {
		items, isList := v.([]any)
		if !isList {
			items = []any{v}
		}
		for i, item := range items {
			words, err := asCommand(item)
			switch {
			case err != nil:
				return nil, fmt.Errorf("entry %d %w", i+1, err)
			case len(words) == 0:
				continue
			case strings.HasPrefix(words[0], "-"):
				return nil, fmt.Errorf("entry %d starts with an option; each entry is a whole command", i+1)
			case strings.Contains(words[0], "/") && !filepath.IsAbs(words[0]):
				words[0] = filepath.Join(dir, words[0])
			}
			commands = append(commands, words)
		}
		return commands, nil
	}
}
