package config

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
)

func (s schema) unknownKey(name string) error {
	var names []string
	for _, k := range s.keys {
		names = append(names, k.name)
	}
	best := nearest(name, names)
	if parent(best) == parent(name) {
		return fmt.Errorf("unknown key %s; the nearest valid key is %s", printable(name), best)
	}
	return fmt.Errorf("unknown key %s; the nearest valid key is %s, which belongs %s", printable(name), best, place(best))
}

func (s schema) unknownTable(name string) error {
	return fmt.Errorf("unknown table [%s]; the nearest valid table is [%s]", printable(name), nearest(name, s.tables()))
}

// nearest compares the last parts first, so that a key in the wrong table is
// recognised, and settles ties by the whole name.
func nearest(name string, candidates []string) string {
	cost := func(c string) int { return min(distance(leaf(name), leaf(c)), distance(name, c)) }
	return slices.MinFunc(candidates, func(a, b string) int {
		return cmp.Or(cmp.Compare(cost(a), cost(b)), cmp.Compare(distance(name, a), distance(name, b)))
	})
}

var separators = strings.NewReplacer("_", "", "-", "", ".", "", " ", "")

// distance counts edits, overlooking case and separators.
func distance(a, b string) int {
	fold := func(s string) string { return separators.Replace(strings.ToLower(s)) }
	return levenshtein.ComputeDistance(fold(a), fold(b))
}

// nearMiss reports whether name is probably a slip for want. Two edits from a
// very short word are mostly other words: "node" is not a slip for "zone".
func nearMiss(name, want string) bool {
	if len(want) <= 4 {
		return distance(name, want) <= 1
	}
	return distance(name, want) <= 2
}

// place says where in a file a key is written.
func place(name string) string {
	if t := parent(name); t != "" {
		return "under [" + t + "]"
	}
	return "at the top level, before any [table]"
}

// printable spells out whatever in a key would not show on a terminal.
func printable(name string) string {
	if quoted := strconv.QuoteToASCII(name); name == "" || len(quoted) != len(name)+2 {
		return quoted
	}
	return name
}
