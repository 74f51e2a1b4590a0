package config

import (
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// manualRows maps each key in the tables of a part of the manual to its default.
func manualRows(t *testing.T, from, to string) map[string]string {
	page, err := os.ReadFile("../docs/configuration.md")
	must(t, err)
	_, part, _ := strings.Cut(string(page), from)
	part, _, _ = strings.Cut(part, to)
	rows, table := map[string]string{}, ""
	for line := range strings.Lines(part) {
		cells := strings.Split(line, " | ")
		if strings.HasPrefix(line, "| Key") {
			table = map[bool]string{true: tagPrefix}[strings.Contains(line, "[tags]")]
		} else if strings.HasPrefix(line, "| `") {
			names := regexp.MustCompile("`([a-zA-Z_.]+)`").FindAllStringSubmatch(cells[0], -1)
			for _, name := range names {
				if strings.HasPrefix(name[1], ".") {
					name[1] = parent(names[0][1]) + name[1]
				}
				rows[table+name[1]] = cells[1]
			}
		}
	}
	return rows
}

// checkManual compares the keys, and has each default that is written as a value change nothing.
func checkManual(t *testing.T, rows map[string]string, keys []key, load func(line string) any) {
	for _, k := range keys {
		value, listed := rows[k.name]
		if delete(rows, k.name); !listed {
			t.Errorf("the manual lacks %s", k.name)
		} else if literal := regexp.MustCompile("^`(\".*\"|\\d+|true|false)`$").FindStringSubmatch(value); literal != nil {
			if !reflect.DeepEqual(load(k.name+" = "+literal[1]), load("")) {
				t.Errorf("the default of %s is not %s", k.name, value)
			}
		}
	}
	for name := range rows {
		t.Errorf("the manual has a key %s", name)
	}
}

func loadAnywhere(t *testing.T, text string) Node {
	t.Helper()
	n, err := Load(writeFile(t, text))
	must(t, err)
	n.Path = ""
	return n
}

func TestManualHasEveryKeyAndItsDefault(t *testing.T) {
	const least = "advertise = '192.0.2.11'\npostgres.data_dir = '/var/lib/postgresql/pgha'\nproxy.primary = '192.0.2.11:6432'\nhooks.on_start = '/bin/true'\n"
	rows := manualRows(t, "## The node file", "## Secret files")
	for _, name := range HookNames {
		rows["hooks."+string(name)+"_timeout"] = rows["hooks.NAME_timeout"]
	}
	delete(rows, "hooks.NAME_timeout")
	checkManual(t, rows, nodeKeys(&Node{}), func(line string) any { return loadAnywhere(t, least+line) })

	rows = manualRows(t, "## Cluster settings", "### ")
	delete(rows, "postgresql.parameters")
	delete(rows, "slots")
	checkManual(t, rows, settingKeys(&Settings{}), func(line string) any { return loadAnywhere(t, least+"[bootstrap]\n"+line) })
}

func TestPackagedNodeFileNeedsOnlyAnAddress(t *testing.T) {
	content, err := os.ReadFile("../scripts/packaging/pgha.toml")
	must(t, err)
	_, err = Load(writeFile(t, string(content)))
	wantError(t, err, "advertise is missing")
	loadAnywhere(t, strings.Replace(string(content), "#advertise", "advertise", 1))

	all := loadAnywhere(t, regexp.MustCompile(`(?m)^#(\S)`).ReplaceAllString(string(content), "$1"))
	if all.VIP.Address == "" || !slices.Contains(all.Bootstrap.HBA, "host all all 192.0.2.0/24 scram-sha-256") {
		t.Errorf("with every line in force: %+v", all)
	}
}

func TestWatchdogTable(t *testing.T) {
	for value, want := range map[string]string{`"Required"`: WatchdogRequired, `"automatic"`: WatchdogAutomatic, `false`: WatchdogOff} {
		if got := loadAnywhere(t, minimal+"watchdog.mode = "+value).Watchdog.Mode; got != want {
			t.Errorf("%s: got %s", value, got)
		}
	}
	for _, value := range []string{"true", `"on"`, "[1]", "{a = 1}"} {
		_, err := Load(writeFile(t, minimal+"watchdog.mode = "+value))
		wantError(t, err, "watchdog.mode", `"required"`)
	}
}
