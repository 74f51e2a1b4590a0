package api

import (
	"errors"
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"github.com/pgha/pgha/config"
)

var writeRows = []struct {
	request, body string
	status        int
	// command is what the agent is told, if anything.
	command string
}{
	{"POST /switchover", `{"leader": "n1"}`, 200, "transfer n1> 0 false"},
	{"POST /switchover", `{"leader": "n1", "member": "n2", "scheduled_at": null}`, 200, "transfer n1>n2 0 false"},
	{"POST /switchover", `{"leader": "n1", "scheduled_at": "2100-01-01T01:00+01"}`, 202, "transfer n1> 4102444800 false"},
	{"POST /switchover", `{"leader": "n1", "scheduled_at": "2100-01-01 00:00:00.5Z"}`, 202, "transfer n1> 4102444800 false"},
	{"POST /switchover", `{"leader": "n1", "scheduled_at": "2100-01-01T00:00:00"}`, 400, ""},
	{"POST /switchover", `{"leader": "n1", "scheduled_at": "0001-01-01T00:00:00Z"}`, 422, ""},
	{"POST /switchover", `{"leader": "n1", "scheduled_at": ""}`, 422, ""},
	{"POST /switchover", `{"leader": "n1", "schedule": "2100-01-01T00:00:00Z"}`, 400, ""},
	{"POST /switchover", `{"leader": "n1", "candidate": "n1"}`, 400, ""},
	{"POST /switchover", `{"leader": "n1", "force": true}`, 400, ""},
	{"POST /switchover", `{"leader": "n1"} {}`, 400, ""},
	{"POST /switchover", `{"leader": 1}`, 400, ""},
	{"POST /switchover", ``, 400, ""},
	{"POST /failover", `{"candidate": "n2"}`, 200, "transfer >n2 0 false"},
	{"POST /failover", `{"candidate": "n2", "force": true}`, 200, "transfer >n2 0 true"},
	{"POST /failover", `{"candidate": "n2", "leader": "n1"}`, 200, "transfer n1>n2 0 false"},
	{"POST /failover", `{"candidate": "n2", "scheduled_at": "2100-01-01T00:00:00Z"}`, 400, ""},
	{"POST /failover", `{"leader": "n1"}`, 400, ""},
	{"POST /restart", ``, 200, "restart 0 false"},
	{"POST /restart", `{"role": "replica", "postgres_version": "15.5", "restart_pending": true, "timeout": "1min"}`, 200, "restart 0 true"},
	{"POST /restart", `{"schedule": "2100-01-01T00:00:00+0000"}`, 202, "restart 4102444800 false"},
	{"POST /restart", `{"schedule": "2100-01-01T00:00:00Z", "role": "replica"}`, 400, ""},
	{"POST /restart", `{"role": "primary"}`, 503, ""},
	{"POST /restart", `{"role": "any"}`, 400, ""},
	{"POST /restart", `{"postgres_version": "15.4"}`, 503, ""},
	{"POST /restart", `{"postgres_version": "15"}`, 400, ""},
	{"POST /restart", `null`, 400, ""},
	{"POST /restart", strings.Repeat(" ", maxBody+1), 413, ""},
	{"POST /reinitialize", `{"force": true, "from_leader": false}`, 200, "reinit"},
	{"POST /reinitialize", `{"force"`, 400, ""},
	{"POST /reload", ``, 202, "reload"},
	{"DELETE /restart", ``, 200, "cancel restart"},
	{"DELETE /switchover", ``, 200, "cancel switchover"},
	{"PATCH /config", `{"ttl": 5}`, 200, "configure"},
	{"PUT /config", `{"ttl": 5}`, 200, "configure"},
	{"PUT /config", `{}`, 400, ""},
	{"POST /config", `{"ttl": 5}`, 405, ""},
	{"POST /primary", ``, 405, ""},
}

func TestWriteRoutes(t *testing.T) {
	for _, row := range writeRows {
		s, agent := newServer(standby())
		method, path, _ := strings.Cut(row.request, " ")
		if w := ask(s, method, path, row.body); w.Code != row.status || strings.Join(agent.commands, ";") != row.command {
			t.Errorf("%s %.80s gives %d %s and does %q; want %d and %q", row.request, row.body, w.Code, w.Body, agent.commands, row.status, row.command)
		}
	}
}

func TestTheAgentsAnswers(t *testing.T) {
	refused, failed := Refused{errors.New("no")}, errors.New("no")
	for _, row := range []struct {
		method, path, body string
		err                error
		status             int
	}{
		{"POST", "/failover", `{"candidate": "n2"}`, refused, 412},
		{"POST", "/failover", `{"candidate": "n2"}`, failed, 503},
		{"POST", "/restart", `{"schedule": "2100-01-01T00:00:00Z"}`, refused, 409},
		{"POST", "/restart", `{"restart_pending": true}`, nil, 503},
		{"PATCH", "/config", `{"ttl": 5}`, failed, 503},
		{"DELETE", "/switchover", "", nil, 404},
	} {
		s, agent := newServer(standby())
		agent.err, agent.idle = row.err, true
		if w := ask(s, row.method, row.path, row.body); w.Code != row.status {
			t.Errorf("%v gives %d", row, w.Code)
		}
	}
}

func TestNoWriteGetsPastTheGuards(t *testing.T) {
	password := config.APIAccess{Username: "admin", Password: "sesame"}
	listed := password
	listed.Allowlist = []netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")}
	for _, guard := range []struct {
		name   string
		access config.APIAccess
		edit   func(*http.Request)
		status int
	}{
		{"nothing is configured", config.APIAccess{}, func(r *http.Request) { r.SetBasicAuth("", "") }, 403},
		{"only an allowlist", config.APIAccess{Allowlist: listed.Allowlist}, func(r *http.Request) { r.RemoteAddr = "198.51.100.1:1" }, 403},
		{"no password", password, func(r *http.Request) { r.Header.Del("Authorization") }, 401},
		{"another password", password, func(r *http.Request) { r.SetBasicAuth("admin", "sesam") }, 401},
		{"another user", password, func(r *http.Request) { r.SetBasicAuth("root", "sesame") }, 401},
		{"not listed", listed, func(r *http.Request) { r.Header.Set("X-Forwarded-For", "198.51.100.1") }, 403},
		{"another site", password, func(r *http.Request) { r.Header.Set("Sec-Fetch-Site", "cross-site") }, 403},
		{"an old browser", password, func(r *http.Request) { r.Header.Set("Origin", "http://other.example") }, 403},
		{"listed", listed, func(r *http.Request) { r.RemoteAddr = "[::ffff:198.51.100.1]:1" }, 0},
	} {
		for _, row := range writeRows {
			s, agent := newServer(standby())
			s.SetAccess(guard.access)
			method, path, _ := strings.Cut(row.request, " ")
			w := ask(s, method, path, row.body, guard.edit)
			if guard.status == 0 && w.Code != row.status || guard.status != 0 && (len(agent.commands) > 0 || row.command != "" && w.Code != guard.status) {
				t.Errorf("%s: %s gives %d and does %q", guard.name, row.request, w.Code, agent.commands)
			}
		}
	}
}

const secretive = `{"postgresql": {"pg_hba": ["host all all ::1/128 md5", "host all all all ldap ldapserver=x ldapbasedn=x ldapbindpasswd=hunter2"],
	"parameters": {"archive_command": "KEY=hunter2 push %p", "app.jwt": "hunter2", "work_mem": "8MB", "pg_stat_statements.max": 500}}}`

var patchRows = []struct {
	body   string
	status int
	want   string
}{
	{`{"ttl": 1.5, "master_start_timeout": "60", "synchronous_mode": "quorum"}`, 200, `"primary_start_timeout":60,"synchronous_mode":"quorum"`},
	{`{"synchronous_mode": "on", "failsafe_mode": "false", "synchronous_node_count": "2"}`, 200, `"failsafe_mode":false`},
	{`{"postgresql": {"parameters": {"work_mem": null, "archive_command": null, "app.jwt": null, "Jit": false}}}`, 200, `{"jit":"off","pg_stat_statements.max":"500"}`},
	{`{"postgresql": null}`, 200, `{"parameters":{},"pg_hba":[],`},
	{`{"pause": true, "loop_wait": 10, "slots": {}, "standby_cluster": null, "postgresql": {"parameters": {"hot_standby": "on"}}}`, 200, `"pause":true`},
	{`{"pause": true, "ttl": 0}`, 400, "ttl must be"},
	{`{"pause": "maybe"}`, 400, "pause must be"},
	{`{"tll": null}`, 400, "ttl"},
	{`{"ttl": {}}`, 400, "ttl must be"},
	{`{"master_start_timeout": 1, "primary_start_timeout": 2}`, 400, "twice"},
	{`{"slots": {"cdc": {"type": "logical"}}}`, 400, "a database and a plugin"},
	{`{"permanent_slots": {"cdc": {"type": "logical", "database": "a", "plugin": "b"}}}`, 200, `"slots":{"cdc":{"database":"a",`},
	{`{"standby_cluster": {"host": "a"}}`, 400, "no such feature"},
	{`{"postgresql": {"parameters": {"hot_standby": "off"}}}`, 400, "is set by pgha"},
	{`{"postgresql": {"parameters": {"work_mem": {}}}}`, 400, "not an object"},
	{`{"postgresql": {"parameters": {"app.jwt": "(hidden 0123456789abcdef)"}}}`, 400, "stands for no value"},
	{`{"postgresql": {"pg_hba": ["(hidden 0123456789abcdef)"]}}`, 400, "stands for no value"},
}

func withSecrets(t testing.TB) (s *Server, agent *recorder, shown string) {
	s, agent = newServer(standby())
	w := ask(s, "PATCH", "/config", secretive)
	if shown = w.Body.String(); w.Code != 200 || strings.Contains(shown, "hunter2") || !strings.Contains(shown, "::1/128") {
		t.Fatalf("got %d %s", w.Code, shown)
	}
	return s, agent, shown
}

func TestPatch(t *testing.T) {
	for _, row := range patchRows {
		s, _, before := withSecrets(t)
		w := ask(s, "PATCH", "/config", row.body)
		if same := ask(s, "GET", "/config", "").Body.String() == before; w.Code != row.status || !strings.Contains(w.Body.String(), row.want) || same != (w.Code != 200) {
			t.Errorf("%s gives %d %s; the settings are the same: %t", row.body, w.Code, w.Body, same)
		}
	}
}

func TestHiddenValuesSurviveARoundTrip(t *testing.T) {
	s, agent, shown := withSecrets(t)
	before := agent.view.State.Settings
	if w := ask(s, "PUT", "/config", shown); w.Body.String() != shown || !agent.view.State.Settings.Equal(before) {
		t.Errorf("got %s, and the settings %+v", w.Body, agent.view.State.Settings)
	}
	if w := ask(s, "PATCH", "/config", strings.Replace(shown, "app.jwt", "application_name", 1)); w.Code != 400 {
		t.Errorf("moved to another key, a hidden value gives %d %s", w.Code, w.Body)
	}
	if w := ask(s, "PATCH", "/config", `{"postgresql": {"parameters": {"app.jwt": "new"}}}`); w.Code != 200 || w.Body.String() == shown {
		t.Errorf("a change of a hidden value does not show: %s", w.Body)
	}
}

// FuzzWrite has a refused request do nothing, and an accepted one leave settings that read back.
func FuzzWrite(f *testing.F) {
	for i, row := range writeRows {
		f.Add(uint(i), row.body[:min(len(row.body), 200)])
		if row.command == "configure" {
			for _, patch := range patchRows {
				f.Add(uint(i), patch.body)
			}
		}
	}
	f.Fuzz(func(t *testing.T, route uint, body string) {
		s, agent, _ := withSecrets(t)
		method, path, _ := strings.Cut(writeRows[route%uint(len(writeRows))].request, " ")
		w := ask(s, method, path, body)
		if acted := len(agent.commands) > 1; acted != (w.Code < 300) {
			t.Fatalf("%d %s, and the commands are %q", w.Code, w.Body, agent.commands)
		}
		settings := agent.view.State.Settings
		if w := ask(s, "PUT", "/config", ask(s, "GET", "/config", "").Body.String()); w.Code != 200 || !settings.Equal(agent.view.State.Settings) {
			t.Fatalf("%+v comes back as %d %s", settings, w.Code, w.Body)
		}
	})
}
