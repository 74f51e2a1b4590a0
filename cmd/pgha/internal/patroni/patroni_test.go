package patroni

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/config"
)

const member = `
scope: shop
name: db-1
address: &address 192.0.2.11:5433
shared: &shared
  use_unix_socket: on
  data_dir: DATA
etcd3: {hosts: "a:2379,b:2379", password: hunter1}
restapi:
  listen: "*:8009"
  connect_address: API
  authentication: {username: admin, password: hunter2}
  request_queue_size: 5
bootstrap:
  dcs: {ttl: 99}
postgresql:
  <<: *shared
  listen: 127.0.0.1, 192.0.2.11:5433
  connect_address: *address
  config_dir: /etc/postgresql/15/main
  authentication:
    superuser: {username: dba, password: hunter3}
  parameters: {unix_socket_directories: /run/pg, work_mem: 9MB}
  callbacks: {on_role_change: "/opt/tell 'a b' $HOME"}
  create_replica_methods: [pgbackrest, wal_g, basebackup]
  pgbackrest: {command: pgbackrest restore, no_params: yes, keep_data: true, stanza: main}
  wal_g: {command: /opt/fetch}
  recovery_conf: {restore_command: 'cp "/a b/%f" %p', recovery_min_apply_delay: 1000}
watchdog: {mode: off}
tags:
  nofailover: on
  nosync: "false"
  clonefrom: no
  clonefrom: Yes
  sync_priority: "3"
  replicatefrom: db-2
  built: 2020-01-01
`

const live = `{"ttl": "20", "loop_wait": 5, "master_start_timeout": 60, "synchronous_mode": "on", "pause": true, "novel": 1,
	"slots": {"offsite": null, "db_1": null, "db_2": {"type": "physical"}, "cdc": {"type": "logical", "database": "shop", "plugin": "pgoutput"}},
	"ignore_slots": [{"type": "logical", "database": "scratch"}],
	"postgresql": {"use_pg_rewind": "false", "pg_hba": ["host all all 192.0.2.0/24 md5"],
		"parameters": {"max_connections": "200", "work_mem": "4MB", "hot_standby": "on", "wal_keep_segments": 8, "jit": false}}}`

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// importFiles imports a folder, with a Patroni that gives settings, or with "" is down.
func importFiles(t *testing.T, settings string, files ...string) (Result, error) {
	dir, data := t.TempDir(), t.TempDir()
	must(t, os.WriteFile(data+"/patroni.dynamic.json", []byte(`{"ttl": 40}`), 0o600))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/cluster" {
			fmt.Fprint(w, `{"members": [{"name": "db-2"}]}`)
			return
		} else if r.URL.Path != "/config" || settings == "" {
			w.WriteHeader(http.StatusBadGateway)
		}
		fmt.Fprint(w, settings)
	}))
	defer server.Close()
	for i, content := range files {
		content = strings.NewReplacer("DATA", data, "API", server.Listener.Addr().String()).Replace(content)
		must(t, os.WriteFile(filepath.Join(dir, fmt.Sprint(i, ".yml")), []byte(content), 0o600))
	}
	return Import(t.Context(), dir, filepath.Join(t.TempDir(), "pgha.toml"))
}

func TestImportMapsOrListsEveryKey(t *testing.T) {
	r, err := importFiles(t, live, "\ufeff"+strings.ReplaceAll(member, "\n", "\r\n"), "tags: {built: null, rack: 7}\nlog: {level: WARNING, dir: /x}")
	must(t, err)
	_, err = r.Write()
	must(t, err)
	n, err := config.Load(r.path)
	must(t, err)
	access, err := config.ReadPassword(n.API.PasswordFile)
	must(t, err)

	settings := config.DefaultSettings()
	settings.TTL, settings.PrimaryStartTimeout, settings.SynchronousMode, settings.UsePgRewind = 20*time.Second, time.Minute, config.SyncOn, false
	settings.Parameters = map[string]string{"max_connections": "200", "jit": "off", "restore_command": `cp "/a b/%f" %p`}
	settings.HBA = []string{"host all all 192.0.2.0/24 md5"}
	settings.Slots = []config.Slot{{Name: "cdc", Type: "logical", Database: "shop", Plugin: "pgoutput"}, {Name: "offsite"}}
	settings.IgnoreSlots = []config.Slot{{Type: "logical", Database: "scratch"}}
	for _, pair := range [][2]any{
		{[]string{n.Name, n.Cluster, n.Advertise, n.API.Listen, access, n.Log.Level.String()}, []string{"db-1", "shop", "192.0.2.11:7432", "0.0.0.0:8009", "hunter2", "WARN"}},
		{n.Postgres, config.Postgres{DataDir: r.dataDir, Port: 5433, Listen: "127.0.0.1,192.0.2.11", SocketDir: "/run/pg", Superuser: "dba", ConfigDir: "/etc/postgresql/15/main"}},
		{n.Tags, config.Tags{
			NoFailover: true, NoSync: true, NoLoadBalance: true, FailoverPriority: 1, SyncPriority: 3,
			ReplicateFrom: "db-2", CloneFrom: true, ReplayDelay: time.Second, Custom: map[string]any{"rack": int64(7)},
		}},
		{n.Hooks[config.OnRoleChange].Command, []string{"/opt/tell", "a b", "$HOME"}},
		{n.Clone, []config.Restore{{"pgbackrest", "restore", "--stanza=main"}, {"/opt/fetch", "--scope=shop", "--role=replica", "--datadir={data_dir}", "--connstring={source}"}}},
		{n.Bootstrap, settings},
	} {
		if !reflect.DeepEqual(pair[0], pair[1]) {
			t.Errorf("got  %+v\nwant %+v", pair[0], pair[1])
		}
	}
	notes := "\n" + strings.Join(r.Notes, "\n")
	for key := range strings.FieldsSeq(`etcd3 bootstrap restapi.request_queue_size postgresql.use_unix_socket postgresql.authentication.superuser.password
		slots.db_1 slots.db_2 loop_wait novel log.dir ttl failsafe_mode postgresql.parameters.work_mem postgresql.parameters.hot_standby postgresql.parameters.wal_keep_segments`) {
		if !strings.Contains(notes, "\n"+key+": ") {
			t.Errorf("no note on %s in%s", key, notes)
		}
	}
	if strings.Contains(notes+r.NodeFile, "hunter") {
		t.Errorf("a password shows in%s\n%s", notes, r.NodeFile)
	}
}

func TestImportStopsAtWhatSafetyRestsOn(t *testing.T) {
	for cause, input := range map[string][2]string{
		"citus":                      {live, "citus: {group: 0}"},
		"standby_cluster":            {`{"standby_cluster": {"host": "elsewhere"}}`, ""},
		"tags.nostream":              {live, "tags: {nostream: on}"},
		"synchronous_mode must be":   {`{"synchronous_mode": "sometimes"}`, ""},
		"tags.nofailover must be":    {live, "tags: {nofailover: perhaps}"},
		"postgresql.connect_address": {live, "postgresql: {connect_address: '192.0.2.11:6432'}"},
		"postgresql.pre_promote":     {live, "postgresql: {pre_promote: 'fence; true'}"},
		"1.yml: yaml":                {live, "a:\n\tb: 1"},
		"no JSON object":             {"<html>", ""},
	} {
		if _, err := importFiles(t, input[0], member, input[1]); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %s", err, cause)
		}
	}
}

func TestImportUsesTheSettingsOfAStoppedPatroniAndLosesNoFile(t *testing.T) {
	r, err := importFiles(t, "", member)
	must(t, err)
	if notes := strings.Join(r.Notes, "\n"); !strings.Contains(r.NodeFile, `ttl = "40s"`) || !strings.Contains(notes, "patroni.dynamic.json") || !strings.Contains(notes, "not paused") {
		t.Errorf("%s\n%s", notes, r.NodeFile)
	}
	must(t, os.WriteFile(r.path, []byte("# the package's"), 0o644))
	for _, want := range []string{"wrote", "unchanged"} {
		if outcome, err := r.Write(); err != nil || !strings.HasPrefix(outcome, want) {
			t.Errorf("got %q, %v; want %s", outcome, err, want)
		}
	}
	if kept, _ := os.ReadFile(r.path + ".before-import"); string(kept) != "# the package's" {
		t.Errorf("the old file is now %q", kept)
	}
	r.NodeFile += "# another\n"
	if _, err := r.Write(); err == nil {
		t.Error("a node file that works was replaced")
	}
}
