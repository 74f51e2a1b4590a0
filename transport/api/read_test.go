package api

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

func TestHealthRoutes(t *testing.T) {
	const replica, idle = "replica read-only ", "health liveness "
	for _, row := range []struct {
		name   string
		change func(*View)
		pass   string
	}{
		{"a standby", func(*View) {}, idle + replica + "async asynchronous readiness"},
		{"synchronous", func(v *View) { v.Sync = true }, idle + replica + "sync synchronous read-only-sync read-only-synchronous readiness"},
		{"of a quorum", func(v *View) { v.Quorum = true }, idle + replica + "quorum read-only-quorum readiness"},
		{"cut off", func(v *View) { v.InTouch, v.ReplayLag = false, nil }, idle + replica},
		{"not streaming", func(v *View) { v.Replication = "" }, idle + replica + "async asynchronous"},
		{"noloadbalance", func(v *View) { v.Self.Tags.NoLoadBalance = true }, idle + "readiness"},
		{"a primary", func(v *View) {
			v.Portrait, v.Self.Tags.NoLoadBalance = ha.Portrait{State: ha.PatroniRunning, Alive: true, Leader: true, Primary: true}, true
		}, idle + "/ primary master read-write leader read-only read-only-sync read-only-synchronous read-only-quorum readiness"},
		{"a leader whose server is down", func(v *View) { v.Portrait = ha.Portrait{Alive: true, Leader: true} }, "leader liveness"},
		{"a primary with no lease", func(v *View) { v.Portrait = ha.Portrait{Role: ha.RolePrimary, State: ha.PatroniRunning, Alive: true} }, idle},
		{"stuck", func(v *View) { v.Portrait = ha.Portrait{} }, ""},
		{"stuck in pause", func(v *View) { v.Portrait = ha.Portrait{Paused: true} }, "liveness"},
		{"in no cluster", func(v *View) { *v = View{Portrait: ha.Outsider()} }, "liveness"},
	} {
		v := standby()
		row.change(&v)
		s, _ := newServer(v)
		for name, c := range checks {
			want := http.StatusServiceUnavailable
			if pass := strings.Fields(row.pass); slices.Contains(pass, name) || name == "" && slices.Contains(pass, "/") {
				want = http.StatusOK
			}
			for _, method := range []string{"GET", "HEAD", "OPTIONS"} {
				if w := ask(s, method, "/"+name, ""); w.Code != want || (w.Body.Len() > 0) != (method == "GET" && !c.bare) {
					t.Errorf("%s: %s /%s gives %d %q, want %d", row.name, method, name, w.Code, w.Body, want)
				}
			}
		}
	}
}

func TestPathsAndQueries(t *testing.T) {
	s, _ := newServer(standby())
	for want, targets := range map[int]string{
		200: `//replica /replica/ /replica?lag=2048 /replica?lag=2kB /async?lag=100MB&tag_zone=east /replica?tag_fast=True&tag_size=2000000
			/replica?replication_state=streaming /replica?other=1 /readiness?lag=0&mode=write /patroni /cluster /history /config /failsafe`,
		503: `/replica?lag=2047 /replica?lag=0 /replica?tag_zone=East /health?tag_none=1 /replica?tag_nosync=false /readiness?lag=1kB
			/replica?replication_state=other /primary?lag=typo`,
		400: "/replica?lag=typo /replica?lag= /replica?lag=-1 /read-only?lag=1XB /replica?lag=1;tag_a=b /readiness?lag=%zz",
		404: "/not-a-replica /replica/x /primary/../replica /Replica /metrics",
		405: "/switchover /reload",
	} {
		for target := range strings.FieldsSeq(targets) {
			if w := ask(s, "GET", target, ""); w.Code != want {
				t.Errorf("%s gives %d %s, want %d", target, w.Code, w.Body, want)
			}
		}
	}
}

func TestDocuments(t *testing.T) {
	v, noon := standby(), time.Date(2030, 1, 2, 12, 0, 0, 0, time.UTC)
	member := func(id string) raftfsm.Member {
		return raftfsm.Member{Node: raftfsm.Node{ID: id, Name: "n" + id, Host: "::" + id, Port: 5432, Tags: standby().Self.Tags}}
	}
	v.State.Members = []raftfsm.Member{member("1"), member("2"), member("3")}
	v.State.Primary.History = wal.History{{Timeline: 1}, {Timeline: 2, LSN: 100}, {Timeline: 4, LSN: 200}}
	v.State.Timelines = []raftfsm.Timeline{{ID: 4, Member: "n1", At: noon}}
	v.State.Transfer = raftfsm.Transfer{ID: 1, From: "1", At: noon}
	v.State.Restarts = []raftfsm.Restart{{Names: []string{"n2"}, At: noon}}
	v.Pending = []ha.Pending{{Change: facts.Change{Name: "vault.key", To: "hunter2"}}}
	v.Members = func() []ha.Likeness {
		return []ha.Likeness{
			{Member: member("1"), Role: ha.RolePrimary, State: ha.PatroniRunning, API: "https://db1:1"},
			{Member: member("2"), Role: ha.RoleSync, Replication: "streaming", Position: v.Position, Replayed: 2952, ReceiveLag: v.ReceiveLag, ReplayLag: v.ReplayLag},
			{Member: member("3"), Role: ha.RoleReplica, State: ha.PatroniUnknown},
		}
	}
	member2, _ := newServer(v)
	outsider, _ := newServer(View{Portrait: ha.Outsider(), Scope: "main"})
	for _, row := range []struct {
		server     *Server
		path, want string
	}{
		{member2, "/patroni", `"xlog":{"received_location":5000,"replayed_location":2952,"replayed_timestamp":null,"paused":false},"timeline":2,`},
		{member2, "/patroni", `"pending_restart_reason":{"vault.key":{"old_value":"","new_value":"(hidden `},
		{member2, "/patroni", `"scheduled_restart":{"schedule":"2030-01-02T12:00:00.000000+00:00"},"patroni":{"version":"4.1.0","scope":"main","name":"n2"}`},
		{member2, "/cluster", `{"name":"n1","role":"leader","state":"running","api_url":"https://db1:1/patroni"`},
		{member2, "/cluster", `{"name":"n2","role":"sync_standby","state":"streaming","api_url":"http://n2:8008/patroni"`},
		{member2, "/cluster", `"receive_lag":0,"receive_lsn":"0/1388","replay_lag":2048,"replay_lsn":"0/B88","lag":0,"lsn":"0/1388"}`},
		{member2, "/cluster", `"state":"unknown","api_url":"http://[::3]:8008/patroni"`},
		{member2, "/cluster", `"lag":"unknown","lsn":"unknown"}],"scheduled_switchover":{"at":"2030-01-02T12:00:00.000000+00:00","from":"n1"}`},
		{member2, "/history", `[[1,100,"no recovery target specified"],[2,200,"no recovery target specified","2030-01-02T12:00:00.000000+00:00","n1"]]`},
		{member2, "/config", `"primary_start_timeout":30,"synchronous_mode":false,"synchronous_mode_strict":false,"synchronous_node_count":1,"ttl":3}`},
		{outsider, "/patroni", `{"state":"stopped","role":"uninitialized","cluster_unlocked":true,"dcs_last_seen":0,`},
		{outsider, "/cluster", `{"members":[],"scope":"main"}`},
		{outsider, "/history", `[]`},
		{outsider, "/config", "not in a cluster"},
	} {
		if got := ask(row.server, "GET", row.path, "").Body.String(); !strings.Contains(got, row.want) {
			t.Errorf("%s gives %s, without %s", row.path, got, row.want)
		}
	}
}

func FuzzQuery(f *testing.F) {
	for _, seed := range []string{"lag=1MB", "lag=1.5 kB&tag_zone=east", "tag_=&mode=write", "%", "lag=99999999999999999999TB"} {
		f.Add(seed)
	}
	v := standby()
	v.ReplayLag = nil
	s, _ := newServer(v)
	f.Fuzz(func(t *testing.T, query string) {
		w := ask(s, "GET", "/replica", "", func(r *http.Request) { r.URL.RawQuery = "lag=1&" + query })
		if w.Code != http.StatusServiceUnavailable && w.Code != http.StatusBadRequest {
			t.Errorf("an unknown lag gives %d", w.Code)
		}
	})
}
