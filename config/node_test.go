package config

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
)

// minimal has three lines, and leaves the top level open.
const minimal = "name = \"n1\"\nadvertise = \"192.0.2.11\"\npostgres.data_dir = \"/data\"\n"

const full = `name = "n1"  # première
cluster = "shop"
advertise = "192.0.2.11:7000"
listen = "0.0.0.0"
state_dir = "state"
secret_file = "../secret"

[postgres]
data_dir = "/srv/données/"
bin_dir = "/opt/pg/bin"
port = 5433
listen = "0.0.0.0, [::1]"
socket_dir = "/run/pg"
superuser_password_file = "/etc/pgha/superuser"

[api]
listen = ":8009"

[log]
format = "json"
level = "warn"

[tags]
failover_priority = 0
zone = "a"
rack = 7
node = "big"

[vip]
address = "192.0.2.100/24"
interface = "eth0"

[proxy]
primary = "192.0.2.11:6432"
replicas = ""

[bootstrap]
synchronous_mode = true

[bootstrap.postgresql]
pg_hba = [
  "host all all 192.0.2.0/24 scram-sha-256",
]

[bootstrap.postgresql.parameters]
Work_Mem = "8MB"
jit = false
random_page_cost = 1.1
pg_stat_statements.max = 500
`

func TestLoadFull(t *testing.T) {
	path := writeFile(t, full)
	got, err := Load(path)
	must(t, err)
	want := Node{
		Path: path, Name: "n1", Cluster: "shop", Advertise: "192.0.2.11:7000", Listen: "0.0.0.0:7000",
		StateDir: filepath.Join(path, "../state"), SecretFile: filepath.Join(path, "../../secret"),
		Postgres:  Postgres{"/srv/données", "/opt/pg/bin", 5433, "0.0.0.0,::1", "/run/pg", "/etc/pgha/superuser", "postgres", "", ""},
		API:       API{Listen: "0.0.0.0:8009"},
		VIP:       VIP{"192.0.2.100/24", "eth0"},
		Proxy:     Proxy{Primary: "192.0.2.11:6432", Hold: 30 * time.Second, MaxClients: 1000, MaxLag: 64 << 20},
		Watchdog:  Watchdog{"off", "/dev/watchdog"},
		Log:       Log{"json", slog.LevelWarn},
		Tags:      Tags{NoFailover: true, SyncPriority: 1, Zone: "a", Custom: map[string]any{"rack": int64(7), "node": "big"}},
		Bootstrap: DefaultSettings(),
	}
	want.Bootstrap.SynchronousMode = SyncOn
	want.Bootstrap.HBA = []string{"host all all 192.0.2.0/24 scram-sha-256"}
	want.Bootstrap.Parameters = map[string]string{"work_mem": "8MB", "jit": "off", "random_page_cost": "1.1", "pg_stat_statements.max": "500"}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestLoadDefaults(t *testing.T) {
	path := writeFile(t, minimal)
	got, err := Load(path)
	must(t, err)
	want := Node{
		Path: path, Name: "n1", Cluster: "main", Advertise: "192.0.2.11:7432", Listen: "192.0.2.11:7432",
		StateDir: "/var/lib/pgha", SecretFile: "/etc/pgha/secret",
		Postgres:  Postgres{DataDir: "/data", Port: 5432, Listen: "192.0.2.11", SocketDir: "/var/run/postgresql", Superuser: "postgres"},
		API:       API{Listen: "192.0.2.11:8008"},
		Watchdog:  Watchdog{"off", "/dev/watchdog"},
		Log:       Log{"text", slog.LevelInfo},
		Tags:      Tags{FailoverPriority: 1, SyncPriority: 1},
		Bootstrap: DefaultSettings(),
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestAdvertise(t *testing.T) {
	for in, want := range map[string]string{
		"db1.example.com": "db1.example.com:7432", "db1:1": "db1:1",
		"2001:DB8::1": "[2001:db8::1]:7432", "[2001:db8::1]": "[2001:db8::1]:7432", "[::1]:9": "[::1]:9",
		"": "", "0.0.0.0": "", "::": "", "[::]:7432": "", "::ffff:0.0.0.0": "", "*": "", ":7432": "", "224.0.0.1": "",
		"192.0.2.300": "", "192.0.2.1/24": "", "db1:": "", "db1:0": "", "db1:70000": "", "postgres://me:hunter2@db1": "",
	} {
		n, err := Load(writeFile(t, fmt.Sprintf("name = \"w\"\nwitness = true\nadvertise = %q", in)))
		if want == "" {
			wantError(t, err, "line 3: advertise")
		} else if err != nil || n.Advertise != want {
			t.Errorf("got %q, %v; want %q", n.Advertise, err, want)
		}
	}
}

func TestLoadErrors(t *testing.T) {
	for _, c := range []struct {
		add  string
		line int
		want string
	}{
		{`witnes = true`, 4, "nearest valid key is witness"},
		{`Witness = true`, 4, "nearest valid key is witness"},
		{`port = 5433`, 4, "postgres.port, which belongs under [postgres]"},
		{`ttl = 5`, 4, "under [bootstrap]"},
		{"[api]\nwitness = true", 5, "at the top level"},
		{"\n[bootsrap]\nttl = 5", 5, "nearest valid table is [bootstrap]"},
		{`prox.primary = "a:1"`, 4, "nearest valid table is [proxy]"},
		{"[[tags]]\na = 1", 4, "tags is a table"},
		{`password = "hunter2"`, 4, "unknown key password"},
		{`password = hunter`, 4, `"quotes"`},
		{"hunter2hunter2\n\n", 4, "expected key = value"},
		{"cluster = \"main\n\n", 4, "not valid TOML"},
		{`listen = 192.0.2.11`, 4, `"quotes"`},
		{`name = "n2"`, 4, "already"},
		{`"postgres.data_dir" = "/other"`, 4, "already set on line 3"},
		{`witness = "yes"`, 4, "must be true or false, not text"},
		{`cluster = "a b"`, 4, "1 to 63"},
		{`cluster = “main”`, 4, "smart"},
		{"cluster\u00a0= \"main\"", 4, "no-break space"},
		{"state_dir = \"/state\u200b\"", 4, "U+200B"},
		{"# caf\xe9", 4, "not UTF-8"},
		{`state_dir = "~/state"`, 4, "does not expand"},
		{`state_dir = "/data/state"`, 4, "one inside the other"},
		{`state_dir = "/"`, 4, "one inside the other"},
		{`secret_file = "/data/secret"`, 4, "inside postgres.data_dir"},
		{`postgres.socket_dir = "/` + strings.Repeat("x", 100) + `"`, 4, "limit is 107"},
		{`postgres.port = 0`, 4, "from 1 to 65535"},
		{`postgres.port = 7432`, 4, "both use port 7432"},
		{`postgres.listen = "0.0.0.0:5432"`, 4, "goes in postgres.port"},
		{`proxy.primary = "0.0.0.0:5432"`, 4, "both use port 5432"},
		{`proxy.primary = "192.0.2.11"`, 4, "needs a port"},
		{`vip.address = "192.0.2.100"`, 4, "prefix length"},
		{`vip.interface = "eth0"`, 4, "together"},
		{`log.level = "loud"`, 4, `"debug"`},
		{"[tags]\nnofailver = true", 5, "write nofailover"},
		{"[tags]\nno_failover = true", 5, "write nofailover"},
		{"[tags]\nNoSync = true", 5, "write nosync"},
		{"[tags]\nwitness = true", 5, "at the top level"},
		{"[tags]\nracks = [1]", 5, "not a list"},
		{"[tags]\nweight = nan", 5, "in quotes"},
		{"[bootstrap]\nttl = 3000", 5, "from 500ms to 5min"},
		{"[bootstrap.postgresql.parameters]\nport = 1", 5, "postgres.port"},
		{"[bootstrap.postgresql.parameters]\nuse_slots = false", 5, "under [bootstrap.postgresql]"},
		{"[bootstrap.postgresql.parameters]\njit = true\nJIT = false", 6, "already set"},
		{"[bootstrap]\nsynchronous_mode = true\npostgresql.parameters.synchronous_standby_names = \"*\"", 6, "conflict"},
	} {
		t.Run(c.want, func(t *testing.T) {
			path := writeFile(t, minimal+c.add)
			_, err := Load(path)
			wantError(t, err, fmt.Sprintf("%s, line %d: ", path, c.line), c.want)
		})
	}
}

func TestRequiredKeys(t *testing.T) {
	_, err := Load(writeFile(t, ""))
	wantError(t, err, "advertise is missing")
	_, err = Load(writeFile(t, `advertise = "db1"`))
	wantError(t, err, "postgres.data_dir is missing")
	_, err = Load(filepath.Join(t.TempDir(), "none"))
	wantError(t, err, "--config")
}

func TestSamePortOnAnotherAddress(t *testing.T) {
	_, err := Load(writeFile(t, minimal+`proxy.primary = "192.0.2.100:5432"`))
	must(t, err)
}

func TestPath(t *testing.T) {
	t.Setenv("PGHA_CONFIG", "")
	fallback := Path("")
	t.Setenv("PGHA_CONFIG", "env")
	if fallback != "/etc/pgha/pgha.toml" || Path("") != "env" || Path("flag") != "flag" {
		t.Errorf("got %q, %q and %q", fallback, Path(""), Path("flag"))
	}
}

func TestTagsEqualAfterJSON(t *testing.T) {
	for _, custom := range []map[string]any{{}, {"a": int64(maxTagNumber - 1), "b": 1.5, "c": true, "d": "x"}} {
		tags, back := Tags{NoSync: true, FailoverPriority: 2, Custom: custom}, Tags{}
		stored, err := json.Marshal(tags)
		must(t, err)
		must(t, json.Unmarshal(stored, &back))
		if !tags.Equal(back) {
			t.Errorf("%+v came back as %+v", tags, back)
		}
		if back.Custom = map[string]any{"a": "1"}; tags.Equal(back) {
			t.Errorf("%+v equals %+v", tags, back)
		}
	}
}
