package raftfsm

import (
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"reflect"
	"slices"
	"testing"
)

// A line of goldenFile never changes once it is released. To add the current
// encodings: go test ./raftfsm -run Golden -add
const goldenFile = "testdata/commands.jsonl"

var addGolden = flag.Bool("add", false, "add the encodings that "+goldenFile+" lacks")

// covers reports whether a JSON value has all that an older one had.
func covers(value, older any) bool {
	switch older := older.(type) {
	case map[string]any:
		fields, _ := value.(map[string]any)
		for name, old := range older {
			if field, ok := fields[name]; !ok || !covers(field, old) {
				return false
			}
		}
		return true
	case []any:
		items, _ := value.([]any)
		return slices.EqualFunc(items, older, covers)
	}
	return reflect.DeepEqual(value, older)
}

func TestGoldenCommandsAreReadWithoutLoss(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	golden, err := os.ReadFile(goldenFile)
	if *addGolden {
		for _, command := range slices.Concat(life, operations, slotLife, jumpLife) {
			line, err := Encode(command, noon)
			if must(err); !bytes.Contains(golden, line) {
				golden = append(append(golden, line...), '\n')
			}
		}
		err = os.WriteFile(goldenFile, golden, 0o644)
	}
	must(err)

	kinds := map[any]bool{}
	for line := range bytes.Lines(golden) {
		command, at, err := Decode(line)
		must(err)
		again, err := Encode(command, at)
		must(err)
		var was, is map[string]any
		must(json.Unmarshal(line, &was))
		must(json.Unmarshal(again, &is))
		if kinds[was["kind"]] = true; !covers(is, was) {
			t.Errorf("%s is now read as %s", line, again)
		}
	}
	for kind := range commands {
		if !kinds[kind] {
			t.Errorf("%s has no %s command", goldenFile, kind)
		}
	}
}
