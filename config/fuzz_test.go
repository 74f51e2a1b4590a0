package config

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/BurntSushi/toml"
)

func seed(f *testing.F, inputs ...string) {
	for _, input := range inputs {
		f.Add(input)
	}
}

// scratchFile is one file for all the inputs of a target: a new folder for each would be most of the work.
func scratchFile(f *testing.F) func(*testing.T, string) string {
	path := filepath.Join(f.TempDir(), "file")
	return func(t *testing.T, text string) string {
		must(t, os.WriteFile(path, []byte(text), 0o600))
		return path
	}
}

func FuzzDecodeText(f *testing.F) {
	seed(f, full, "\ufeffa\r\nb\r", inUTF16(binary.BigEndian, "é\n"), "\xff\xfea", "\xe9", "a\x00")
	f.Fuzz(func(t *testing.T, raw string) {
		text, err := decodeText("file", []byte(raw))
		plain := utf8.ValidString(raw) && !strings.ContainsAny(raw, "\x00\r\ufeff")
		if plain && (err != nil || text != raw) {
			t.Fatalf("plain UTF-8 became %q, %v", text, err)
		}
		if !utf8.ValidString(text) || strings.ContainsAny(text, "\x00\r") || len(text) > 2*len(raw) {
			t.Fatalf("got %q", text)
		}
		if plain && !strings.ContainsRune(raw, utf8.RuneError) {
			windows := inUTF16(binary.LittleEndian, "\ufeff"+strings.ReplaceAll(raw, "\n", "\r\n"))
			if text, err := decodeText("file", []byte(windows)); err != nil || text != raw {
				t.Fatalf("saved on Windows, it became %q, %v", text, err)
			}
		}
	})
}

func FuzzNodeFile(f *testing.F) {
	seed(f, minimal, full, minimal+"[tags]\na.b = 1\n[[x]]\n", minimal+"listen = '[::]:1'\napi = {listen = '*'}\n", "name = “n1”")
	write := scratchFile(f)
	f.Fuzz(func(t *testing.T, text string) {
		path := write(t, text)
		n, err := Load(path)
		if again, errAgain := Load(path); !reflect.DeepEqual(n, again) || (err == nil) != (errAgain == nil) {
			t.Fatalf("two readings differ: %+v, %v and %+v, %v", n, err, again, errAgain)
		}
		if err != nil {
			if !strings.HasPrefix(err.Error(), path) {
				t.Fatalf("the error does not name the file: %v", err)
			}
			return
		}
		if address, err := PeerAddress(n.Advertise); err != nil || address != n.Advertise {
			t.Errorf("a peer takes %q for %q, %v", n.Advertise, address, err)
		}
		if !filepath.IsAbs(n.StateDir) || !filepath.IsAbs(n.SecretFile) || !namePattern.MatchString(n.Name) {
			t.Errorf("accepted %+v", n)
		}
		if stored := throughJSON(t, n.Tags); !stored.Equal(n.Tags) {
			t.Errorf("the tags %+v are stored as %+v", n.Tags, stored)
		}
		readsBack(t, n.Bootstrap, write)
	})
}

func throughJSON[T any](t *testing.T, value T) (back T) {
	encoded, err := json.Marshal(value)
	must(t, err)
	must(t, json.Unmarshal(encoded, &back))
	return back
}

// readsBack checks that accepted settings survive Raft, and `config show` followed by `config apply`.
func readsBack(t *testing.T, s Settings, write func(*testing.T, string) string) {
	if stored := throughJSON(t, s); stored.Validate() != nil || !stored.Equal(s) {
		t.Fatalf("%+v is stored as %+v", s, stored)
	}
	for _, marshal := range []func(any) ([]byte, error){json.Marshal, toml.Marshal} {
		shown, err := marshal(s.Document())
		must(t, err)
		if back, err := LoadSettings(write(t, string(shown)), DefaultSettings()); err != nil || !back.Equal(s) {
			t.Fatalf("%s reads back as %+v, %v", shown, back, err)
		}
	}
}

func FuzzSettingsFile(f *testing.F) {
	for _, marshal := range []func(any) ([]byte, error){json.Marshal, toml.Marshal} {
		shown, _ := marshal(changed().Document())
		f.Add(string(shown))
	}
	seed(f, `{"ttl": 1e999, "ttl": null}`, "[postgresql.parameters]\nauto_explain.log_analyze = true\nx = 1.5e3\n")
	write := scratchFile(f)
	f.Fuzz(func(t *testing.T, text string) {
		if s, err := LoadSettings(write(t, text), DefaultSettings()); err == nil {
			readsBack(t, s, write)
		}
	})
}

func FuzzSet(f *testing.F) {
	for _, k := range settingKeys(&Settings{}) {
		f.Add(k.name, "1")
	}
	f.Add("postgresql.pg_hba", `["`+rule+`"]`)
	f.Add("postgresql.parameters.Search_Path", `"$user", it's \`)
	write := scratchFile(f)
	f.Fuzz(func(t *testing.T, key, value string) {
		s, err := DefaultSettings().Set(key, value)
		if err != nil {
			return
		}
		readsBack(t, s, write)
		if name, ok := strings.CutPrefix(key, parameterPrefix); ok && s.Parameters[strings.ToLower(name)] != value {
			t.Errorf("the parameters are %q", s.Parameters)
		}
		if unset, err := s.Unset(key); err != nil || !unset.Equal(DefaultSettings()) {
			t.Errorf("unset leaves %+v, %v", unset, err)
		}
	})
}

func FuzzQuantities(f *testing.F) {
	seed(f, "1h30min", "1.5 s", "0", "16MB", "9223372036854775807ns", "8388608TB", "1µs", "-1", "010")
	f.Fuzz(func(t *testing.T, text string) {
		if d, err := asDuration(text); err == nil {
			if back, err := asDuration(formatDuration(d)); d < 0 || back != d || err != nil {
				t.Errorf("%d is shown as %q, and read as %d, %v", d, formatDuration(d), back, err)
			}
		}
		size, err := asSize(text)
		if plain, notPlain := strconv.ParseUint(text, 10, 63); size < 0 && err == nil || notPlain == nil && len(text) <= 20 && (err != nil || size != int64(plain)) {
			t.Errorf("as a size: %d, %v", size, err)
		}
	})
}

func FuzzHBALine(f *testing.F) {
	seed(f, rule, `local "my db",b +c peer map=x # note`, "hostssl a b 192.0.2.1 255.0.0.0 cert", `host a, b "c`, `host a b c md5 \`)
	f.Fuzz(func(t *testing.T, text string) {
		lines, err := asHBA([]any{text})
		if err != nil {
			return
		}
		// It must stay one rule of its own in the file, whatever follows it.
		if len(lines) != 1 || lines[0] != strings.TrimSpace(text) || strings.ContainsAny(lines[0], "\r\n\x00") || strings.HasSuffix(lines[0], `\`) {
			t.Fatalf("accepted as %q", lines)
		}
		if !slices.Contains(hbaTypes, strings.Fields(lines[0])[0]) {
			t.Errorf("accepted with no connection type")
		}
	})
}

func FuzzAddress(f *testing.F) {
	seed(f, "192.0.2.11", "[2001:db8::11]:7000", "::ffff:192.0.2.1", "fe80::1%eth0", "db1.example.com.:1", ":7432", "*", "[a]", "fe80::1%a b", "::%,", "::1%]")
	f.Fuzz(func(t *testing.T, text string) {
		if address, err := PeerAddress(text); err == nil {
			host, _, err := net.SplitHostPort(address)
			if again, _ := PeerAddress(address); err != nil || again != address || strings.ContainsAny(host, " \t\n,'\"\\/") {
				t.Errorf("accepted as %q, which reads as %q, %v", address, again, err)
			}
		}
		for name, parse := range map[string]parser[string]{"bind": asBindAddress, "advertise": asAdvertised, "listen": asListenAddresses, "vip": asVIP} {
			if parsed, err := parse(text); err == nil {
				if again, err := parse(parsed); err != nil || again != parsed {
					t.Errorf("%s: accepted as %q, which reads as %q, %v", name, parsed, again, err)
				}
			}
		}
	})
}

func FuzzSecretFile(f *testing.F) {
	secret := strings.Repeat("s", minSecretLength)
	seed(f, secret, " "+secret+"\r\n\n\u200b"+secret+"é\n", "# "+secret, "short")
	write := scratchFile(f)
	f.Fuzz(func(t *testing.T, text string) {
		secrets, err := ReadSecrets(write(t, text))
		if err != nil {
			if len(text) >= minSecretLength && bytes.Contains([]byte(err.Error()), []byte(text)) {
				t.Errorf("the error shows the secret: %v", err)
			}
			return
		}
		if len(secrets) == 0 || slices.ContainsFunc(secrets, func(s string) bool { return utf8.RuneCountInString(s) < minSecretLength }) {
			t.Fatalf("accepted %q", secrets)
		}
		// An editor on another host must not change the keys.
		if again, err := ReadSecrets(write(t, "\ufeff"+strings.Join(secrets, " \r\n"))); err != nil || !slices.Equal(again, secrets) {
			t.Errorf("%q became %q, %v", secrets, again, err)
		}
	})
}
