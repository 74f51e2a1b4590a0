package config

import (
	"encoding/json"
	"maps"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/BurntSushi/toml"
)

const rule = "host all all 192.0.2.0/24 scram-sha-256"

// changed differs from the defaults in every field.
func changed() Settings {
	return Settings{
		TTL: 1500 * time.Millisecond, SynchronousMode: SyncQuorum, SynchronousModeStrict: true, SynchronousNodeCount: 2,
		MaximumLagOnFailover: 1<<60 + 1, PrimaryStartTimeout: time.Hour + time.Nanosecond,
		Parameters: map[string]string{"search_path": `"$user", 'é' \ #`, "auto_explain.log_analyze": "on"},
		HBA:        []string{rule},
	}
}

func TestSetAndUnset(t *testing.T) {
	for _, c := range []struct {
		key, value string
		want       func(*Settings)
	}{
		{"ttl", "500ms", func(s *Settings) { s.TTL = 500 * time.Millisecond }},
		{"ttl", "2.5", func(s *Settings) { s.TTL = 2500 * time.Millisecond }},
		{"ttl", "1min 30s", func(s *Settings) { s.TTL = 90 * time.Second }},
		{"fork_retention", "7d", func(s *Settings) { s.ForkRetention = 7 * day }},
		{"fork_retention", "0", func(s *Settings) { s.ForkRetention = 0 }},
		{"synchronous_mode", "true", func(s *Settings) { s.SynchronousMode = SyncOn }},
		{"synchronous_mode", "quorum", func(s *Settings) { s.SynchronousMode = SyncQuorum }},
		{"synchronous_node_count", "2", func(s *Settings) { s.SynchronousNodeCount = 2 }},
		{"maximum_lag_on_failover", "1.5 MiB", func(s *Settings) { s.MaximumLagOnFailover = 3 << 19 }},
		{"maximum_lag_on_failover", "16kB", func(s *Settings) { s.MaximumLagOnFailover = 16 << 10 }},
		{"postgresql.use_slots", "off", func(s *Settings) { s.UseSlots = false }},
		{"postgresql.pg_hba", rule, func(s *Settings) { s.HBA = []string{rule} }},
		{"postgresql.pg_hba", `["` + rule + `"]`, func(s *Settings) { s.HBA = []string{rule} }},
		{"postgresql.pg_hba", `['` + rule + `',]`, func(s *Settings) { s.HBA = []string{rule} }},
		{"postgresql.pg_hba", "[]", func(s *Settings) { s.HBA = nil }},
		{"postgresql.parameters.Auto_Explain.log_format", "json", func(s *Settings) {
			s.Parameters = map[string]string{"auto_explain.log_format": "json"}
		}},
	} {
		want := DefaultSettings()
		c.want(&want)
		got, err := DefaultSettings().Set(c.key, c.value)
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("set %s=%s: got %+v, %v", c.key, c.value, got, err)
		}
		if got, err = got.Unset(c.key); err != nil || !got.Equal(DefaultSettings()) {
			t.Errorf("unset %s: got %+v, %v", c.key, got, err)
		}
	}
}

func TestSetErrors(t *testing.T) {
	for _, c := range [][3]string{
		{"tll", "3", "nearest valid key is ttl"},
		{"use_slots", "on", "postgresql.use_slots"},
		{"postgresql", "x", "is a table"},
		{"ttl", "499ms", "from 500ms"},
		{"ttl", "1,5s", "duration"},
		{"ttl", "1s5", "duration"},
		{"fork_retention", "-1", "negative"},
		{"fork_retention", "999999999d", "duration"},
		{"maximum_lag_on_failover", "1 parsec", "size"},
		{"synchronous_mode", "maybe", "quorum"},
		{"synchronous_node_count", "0", "from 1"},
		{parameterPrefix + "primary_conninfo", "password=hunter2", "set by pgha"},
		{parameterPrefix + "recovery_target_time", "now", "set by pgha"},
		{parameterPrefix + "include", "x", "directive"},
		{parameterPrefix + "wal_level", "Minimal", "replica"},
		{parameterPrefix + "max_wal_senders", "00", "above 0"},
		{parameterPrefix + "synchronous_standby_names", "*", "conflict"},
		{parameterPrefix + "work mem", "1", "valid parameter name"},
		{parameterPrefix + "a.b.c", "1", "valid parameter name"},
		{parameterPrefix + "archive_command", "hunter2\n", "one line"},
		{"postgresql.pg_hba", "[hunter2", "valid list"},
	} {
		_, err := changed().Set(c[0], c[1])
		wantError(t, err, c[0], c[2])
	}
	_, err := changed().Unset("tll")
	wantError(t, err, "nearest valid key is ttl")
}

func TestHBALines(t *testing.T) {
	for line, want := range map[string]string{
		"local all all peer map=m":                              "",
		`hostssl "my db", other +ops .example.com cert # it"s`:  "",
		"host all all 192.0.2.0 255.255.255.0 md5":              "",
		`host all all ::/0 ldap ldapbindpasswd="hunter #2"`:     "",
		"all all ::/0 md5":                                      "connection type",
		"# " + rule:                                             "connection type",
		"host all ::/0 md5":                                     "too few fields",
		"local all peer":                                        "too few fields",
		"host all all 192.0.2.1 md5":                            "prefix length",
		"host all all 192.0.2.0/33 md5":                         "invalid network",
		"host all all all scram-sha256":                         "nearest valid one is scram-sha-256",
		"host all all all peer":                                 "local connections",
		"host all all all ldap ldapbindpasswd hunter2":          "name=value",
		`host all all all ldap ldapbindpasswd="hunter2`:         "unclosed quote",
		"host “my db” all all md5":                              "smart",
		rule + ` \`:                                             "backslash",
		rule + "\nhost all all all ldap ldapbindpasswd=hunter2": "one line",
	} {
		_, err := DefaultSettings().Set("postgresql.pg_hba", line)
		if want != "" {
			wantError(t, err, "entry 1", want)
		} else if err != nil {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func TestReceiverIsNotChanged(t *testing.T) {
	s := changed()
	_, err := s.Set(parameterPrefix+"search_path", "x")
	must(t, err)
	_, err = s.Unset(parameterPrefix + "search_path")
	must(t, err)
	_, err = LoadSettings(writeFile(t, "postgresql.parameters.jit = false"), s)
	must(t, err)
	if !reflect.DeepEqual(s, changed()) {
		t.Errorf("changed to %+v", s)
	}
}

func TestDocumentReadsBack(t *testing.T) {
	for _, want := range []Settings{DefaultSettings(), changed()} {
		for _, marshal := range []func(any) ([]byte, error){toml.Marshal, json.Marshal} {
			text, err := marshal(want.Document())
			must(t, err)
			got, err := LoadSettings(writeFile(t, string(text)), DefaultSettings())
			if err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%s\nreads back as %+v, %v", text, got, err)
			}
		}
	}
}

func TestLoadSettingsOverBase(t *testing.T) {
	got, err := LoadSettings(writeFile(t, "ttl = 5\n[postgresql]\npg_hba = []\nparameters = {jit = false}"), changed())
	must(t, err)
	want := changed()
	want.TTL, want.HBA = 5*time.Second, nil
	maps.Copy(want.Parameters, map[string]string{"jit": "off"})
	if !got.Equal(want) || got.Equal(changed()) {
		t.Errorf("got %+v", got)
	}
}

func TestLoadSettingsErrors(t *testing.T) {
	for text, want := range map[string]string{
		"\n[bootstrap]\nttl = 5":                     "line 2: [bootstrap] belongs in a node file",
		"{\n\"postgresql\": {\n\"use_slot\": true}}": "line 3: unknown key postgresql.use_slot",
		"# nothing\n":                                "holds no settings",
		"```toml\nttl = 5\n```":                      "line 1: this line is a Markdown code fence",
		"// slow link\n{}":                           "line 1: this kind of comment",
		"{\n\"ttl\": null}":                          "line 2: ttl must be",
		"{\"ttl\": 5,\n\"ttl\": 6}":                  "line 2: ttl is already set on line 1",
		"{\n\"ttl\": 5,,\n}":                         "line 2: not valid JSON",
		"{\n“ttl”: 5}":                               "line 2: this line holds curly",
	} {
		_, err := LoadSettings(writeFile(t, text), DefaultSettings())
		wantError(t, err, want)
	}
}

func TestValidate(t *testing.T) {
	must(t, DefaultSettings().Validate())
	for want, spoil := range map[string]func(*Settings){
		"ttl":                     func(s *Settings) { s.TTL = 0 },
		"synchronous_mode":        func(s *Settings) { s.SynchronousMode = "" },
		"maximum_lag_on_failover": func(s *Settings) { s.MaximumLagOnFailover = -1 },
		"pg_hba entry 2":          func(s *Settings) { s.HBA = append(s.HBA, "") },
		"parameters.Jit":          func(s *Settings) { s.Parameters["Jit"] = "on" },
	} {
		s := changed()
		spoil(&s)
		wantError(t, s.Validate(), want)
	}
}

func TestSettingsFitOneCall(t *testing.T) {
	s := DefaultSettings()
	s.Parameters = map[string]string{}
	for i := range 16 {
		s.Parameters["a.b"+strings.Repeat("c", i)] = strings.Repeat("x", maxParameterValue)
	}
	must(t, s.Validate())
	for name := range s.Parameters {
		s.Parameters[name] = strings.Repeat("<", maxParameterValue) // six bytes each in JSON
	}
	wantError(t, s.Validate(), "postgresql.parameters", "more than 512 kB")
}

func TestManaged(t *testing.T) {
	for name, want := range map[string]bool{"Port": true, "recovery_target_lsn": true, "recovery_min_apply_delay": false, "work_mem": false} {
		if Managed(name) != want {
			t.Errorf("Managed(%q) = %t", name, !want)
		}
	}
}

func TestFormatSize(t *testing.T) {
	for bytes, want := range map[int64]string{
		0: "0 B", 1023: "1023 B", 1024: "1 kB", 12500: "12 kB", 1<<20 - 1: "1 MB", 3 << 19: "1.5 MB", -2048: "-2 kB", 1 << 51: "2048 TB",
	} {
		if got := FormatSize(bytes); got != want {
			t.Errorf("FormatSize(%d) = %q, want %q", bytes, got, want)
		}
	}
}

func TestSlots(t *testing.T) {
	s, err := LoadSettings(writeFile(t, `ignore_slots = ["barman", {type = "logical", database = "scratch"}]
		slots = {offsite = {}, cdc = {database = "shop", plugin = "pgoutput"}}`), DefaultSettings())
	must(t, err)
	if len(s.Slots) != 2 || !s.Slots[0].Logical() || s.Slots[1].Logical() ||
		!s.Ignores(Slot{"any", SlotLogical, "scratch", "p"}) || !s.Ignores(Slot{Name: "barman"}) || s.Ignores(Slot{"any", SlotLogical, "shop", "p"}) {
		t.Errorf("got %+v", s)
	}
	if again, err := DefaultSettings().Merge(s.Document()); err != nil || !again.Equal(s) {
		t.Errorf("its document gives %+v, %v", again, err)
	}
	if less, err := s.Unset("slots.cdc"); err != nil || less.HasLogicalSlots() || !s.HasLogicalSlots() {
		t.Errorf("after unset: %+v, %v", less, err)
	}
	for text, cause := range map[string]string{
		"slots.CDC = {}": "lower-case", "slots.pgha_x = {}": "pgha's own", "slots.a = 1": "is a table", "slots.a.kind = 'x'": "type, database and plugin",
		"slots.a.plugin = 'p'": "only a logical slot", "slots.a = {}\npostgresql.use_slots = false": "use_slots", "ignore_slots = ['a b']": "entry 1",
	} {
		_, err := LoadSettings(writeFile(t, text), DefaultSettings())
		wantError(t, err, cause)
	}
}
