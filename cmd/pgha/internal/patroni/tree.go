package patroni

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/pgha/pgha/config"
)

// tree is a YAML or JSON document. Keys are taken out as they are mapped, so
// that whatever is left can be listed.
type tree map[string]any

// readTree reads a file, or merges the YAML files of a folder in the order of their names.
func readTree(path string) (tree, error) {
	paths := []string{path}
	if entries, err := os.ReadDir(path); err == nil {
		paths = nil
		for _, entry := range entries {
			if extension := filepath.Ext(entry.Name()); extension == ".yml" || extension == ".yaml" {
				paths = append(paths, filepath.Join(path, entry.Name()))
			}
		}
	}
	merged := tree{}
	for _, path := range paths {
		text, err := config.ReadText(path)
		if err != nil {
			return nil, err
		}
		var document yaml.Node
		if err := yaml.Unmarshal([]byte(text), &document); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		likePyYAML(&document)
		var content any
		if err := document.Decode(&content); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		top, isTable := plain(content).(map[string]any)
		if !isTable && content != nil {
			return nil, fmt.Errorf("%s is no configuration of Patroni: it has no keys", path)
		}
		merged.merge(top)
	}
	if len(merged) == 0 {
		return nil, fmt.Errorf("%s holds no configuration: name patroni.yml, or a folder of .yml files", path)
	}
	return merged, nil
}

// likePyYAML lets the last of two equal keys win, as Patroni does, and keeps dates as text.
func likePyYAML(node *yaml.Node) {
	if node.Tag == "!!timestamp" {
		node.Tag = "!!str"
	}
	for _, child := range node.Content {
		likePyYAML(child)
	}
	for i := len(node.Content) - 4; node.Kind == yaml.MappingNode && i >= 0; i -= 2 {
		for later := i + 2; later < len(node.Content); later += 2 {
			if name := node.Content[i].Value; name == node.Content[later].Value && name != "<<" {
				node.Content = slices.Delete(node.Content, i, i+2)
				break
			}
		}
	}
}

// plain copies a value with text for keys, and with numbers as JSON has them.
func plain(value any) any {
	copied := map[string]any{}
	switch v := value.(type) {
	case map[string]any:
		for key, item := range v {
			copied[key] = plain(item)
		}
		return copied
	case map[any]any:
		for key, item := range v {
			copied[fmt.Sprint(key)] = plain(item)
		}
		return copied
	case []any:
		items := make([]any, len(v))
		for i, item := range v {
			items[i] = plain(item)
		}
		return items
	case int, int64, uint64, float64:
		return json.Number(fmt.Sprint(v))
	}
	return value
}

// merge lays another document over t, where null removes a key.
func (t tree) merge(over map[string]any) {
	for key, value := range over {
		old, wasTable := t[key].(map[string]any)
		inner, isTable := value.(map[string]any)
		if wasTable && isTable {
			tree(old).merge(inner)
		} else if t[key] = value; value == nil {
			delete(t, key)
		}
	}
}

// table is the one at a dotted path, or an empty one.
func (t tree) table(path string) tree {
	for name := range strings.SplitSeq(path, ".") {
		t, _ = t[name].(map[string]any)
	}
	return t
}

// take removes the value at a dotted path, and returns it.
func (t tree) take(path string) any {
	if i := strings.LastIndex(path, "."); i >= 0 {
		t, path = t.table(path[:i]), path[i+1:]
	}
	defer delete(t, path)
	return t[path]
}

func (t tree) text(path string) string { return text(t.take(path)) }

func text(value any) string {
	if value == nil {
		return ""
	}
	return strings.TrimSpace(fmt.Sprint(value))
}

func (t tree) names() []string { return slices.Sorted(maps.Keys(t)) }

// flag reads a boolean in any of Patroni's spellings.
func flag(value any) (on, ok bool) {
	word := strings.ToLower(text(value))
	on = slices.Contains([]string{"true", "on", "yes", "1"}, word)
	return on, on || slices.Contains([]string{"false", "off", "no", "0"}, word)
}

// list takes one value for a list of it.
func list(value any) []any {
	if items, isList := value.([]any); isList || value == nil {
		return items
	}
	return []any{value}
}

// leaves visits the path of every value that is left.
func (t tree) leaves(prefix string, visit func(path string)) {
	for _, name := range t.names() {
		if inner, isTable := t[name].(map[string]any); isTable {
			tree(inner).leaves(prefix+name+".", visit)
		} else if t[name] != nil {
			visit(prefix + name)
		}
	}
}
