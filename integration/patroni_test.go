package integration

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

// What pgha, which follows Patroni 4.1, has that Debian's 3.0.2 has not.
var newerThanDebians = regexp.MustCompile(`^(/patroni\.(patroni\.name|replication_state|pending_restart_reason|pgha)|` +
	`/cluster\.(scope|members\[\]\.(lsn|(receive|replay)_(lag|lsn)|pending_restart_reason)))\b`)

// What only Patroni's own workings need.
var patronisOwn = regexp.MustCompile(`^(/config\.(loop_wait|retry_timeout)|/cluster\.members\[\]\.scheduled_restart\.postmaster_start_time) `)

// shape lists the path and the type of every value in a JSON document.
func shape(path string, value any, into map[string]bool) map[string]bool {
	switch v := value.(type) {
	case map[string]any:
		for key, item := range v {
			shape(path+"."+key, item, into)
		}
	case []any:
		for i, item := range v {
			if strings.HasSuffix(path, "[]") { // a row of the history
				shape(fmt.Sprint(path, i), item, into)
			} else {
				shape(path+"[]", item, into)
			}
		}
	case json.Number:
		into[fmt.Sprint(path, " number, whole: ", !strings.ContainsAny(v.String(), ".e"))] = true
	default:
		into[fmt.Sprintf("%s %T", path, v)] = true
	}
	return into
}

// lacking lists the keys of a that b has not.
func lacking(a, b map[string]bool) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(a)), func(key string) bool { return b[key] })
}

func metricNames(n *lab.Node) map[string]bool {
	names := map[string]bool{}
	for _, name := range regexp.MustCompile(`(?m)^patroni_\w+`).FindAllString(n.WaitHTTP("/metrics", http.StatusOK).Body, -1) {
		names[name] = true
	}
	return names
}

func TestRepliesAreThoseOfPatroni(t *testing.T) {
	t.Parallel()
	lab.Tool(t, "patroni")
	tags := map[string]lab.Table{"n1": {"rack": "a"}, "n2": {"rack": "b"}}
	theirs := lab.New(t, lab.Options{Nodes: 2, Tags: tags})
	theirs.StartPatroni(lab.Table{"ttl": 120, "loop_wait": 1, "retry_timeout": 30, "synchronous_mode": true}, theirs.Nodes...)
	ours := lab.Start(t, lab.Options{Nodes: 2, TTL: apiTTL, Tags: tags, Settings: lab.Table{"synchronous_mode": true}, Tables: apiCredentials})

	// The same requests give both a history, a pending restart, and something on the schedule.
	for _, c := range []*lab.Cluster{theirs, ours} {
		n1, n2 := c.Nodes[0], c.Nodes[1]
		n2.WaitHTTP("/sync", http.StatusOK)
		apiWrite(n1, "POST", "/switchover", `{"leader": "n2"}`).Is(http.StatusPreconditionFailed)
		apiWrite(n1, "POST", "/switchover", `{"candidate": "n2"}`).Is(http.StatusBadRequest)
		apiWrite(n1, "POST", "/restart", `{"schedule": "2001-01-01T00:00:00+00:00"}`).Is(http.StatusUnprocessableEntity)
		apiWrite(n1, "POST", "/reinitialize", `{}`).Is(http.StatusServiceUnavailable)
		apiWrite(n1, "DELETE", "/switchover", "").Is(http.StatusNotFound)
		// On a busy machine Patroni takes a slow candidate for a dead one, or stops waiting for it.
		order := func(n *lab.Node, body string, want int, done func() bool) {
			c.Eventually("a switchover is accepted", func() error {
				r := apiWrite(n, "POST", "/switchover", body)
				if c == ours {
					r.Is(want)
				} else if r.Code != want && !done() {
					return fmt.Errorf("%d %s", r.Code, r.Body)
				}
				return nil
			})
		}
		order(n1, `{"leader": "n1", "candidate": "n2"}`, http.StatusOK, n2.Writable)
		n2.WaitHTTP("/primary", http.StatusOK)
		n1.WaitHTTP("/sync", http.StatusOK)
		createNotes(n2)
		apiWrite(n2, "PATCH", "/config", `{"postgresql": {"parameters": {"shared_buffers": "17MB"}}}`).Is(http.StatusOK, "17MB")
		order(n2, `{"leader": "n2", "candidate": "n1", "scheduled_at": "2100-01-01T00:00:00+00:00"}`, http.StatusAccepted, func() bool { return false })
		apiWrite(n1, "POST", "/restart", `{"schedule": "2100-01-01T00:00:00+00:00"}`).Is(http.StatusAccepted)
		apiWrite(n1, "POST", "/restart", `{"schedule": "2100-01-02T00:00:00+00:00"}`).Is(http.StatusConflict)
		apiWrite(n1, "POST", "/reload", "").Is(http.StatusAccepted)
		for _, n := range c.Nodes {
			n.WaitHTTP("/patroni", http.StatusOK, "pending_restart")
		}
	}

	routes := strings.Fields(`/ /primary /master /read-write /leader //leader /standby-leader /replica /replica?lag=100MB /read-only
		/replica?tag_rack=a /replica?tag_rack=b /read-only?tag_rack=a /primary?tag_rack=x /sync /synchronous /async /asynchronous /read-only-sync /health`)
	for i, n := range ours.Nodes {
		twin := theirs.Nodes[i]
		compare := func(method, route string) {
			ours.Eventually("the statuses agree", func() error {
				if got, want := n.HTTP(method, route, "", ""), twin.HTTP(method, route, "", ""); got.Code != want.Code || got.Code == 0 {
					return fmt.Errorf("%s %s on %s: %d, and Patroni gives %d", method, route, n, got.Code, want.Code)
				}
				return nil
			})
		}
		for _, route := range routes {
			for _, method := range []string{http.MethodGet, http.MethodHead, http.MethodOptions} {
				compare(method, route)
			}
		}
		compare(http.MethodGet, "/liveness")
		compare(http.MethodGet, "/readiness")

		for _, route := range []string{"/patroni", "/cluster", "/history", "/config"} {
			ours.Eventually("the documents agree", func() error {
				got := shape(route, n.WaitHTTP(route, http.StatusOK).JSON(), map[string]bool{})
				want := shape(route, twin.WaitHTTP(route, http.StatusOK).JSON(), map[string]bool{})
				missing, extra := slices.DeleteFunc(lacking(want, got), patronisOwn.MatchString), slices.DeleteFunc(lacking(got, want), newerThanDebians.MatchString)
				if route == "/config" { // pgha shows its defaults too
					extra = nil
				}
				if len(missing)+len(extra) > 0 || len(want) == 0 {
					return fmt.Errorf("%s on %s lacks %q of Patroni's %d values, and adds %q", route, n, missing, len(want), extra)
				}
				return nil
			})
		}
		want := metricNames(twin)
		expect(t, "Patroni has its metrics", want["patroni_postgres_running"], true)
		delete(want, "patroni_master") // gone in 4.0
		expect(t, "metrics that "+n.Name+" lacks", fmt.Sprint(lacking(want, metricNames(n))), "[]")
	}
	// 4.0 renamed the one role, and 3.0.4 the state of a standby that streams.
	role, state := "primary", "streaming"
	if strings.Contains(theirs.Nodes[1].WaitHTTP("/patroni", http.StatusOK).Body, `"version": "3.0.2"`) {
		role, state = "master", "running"
	}
	theirs.Nodes[1].WaitHTTP("/patroni", http.StatusOK, `"role": "`+role+`"`)
	ours.Nodes[1].WaitHTTP("/patroni", http.StatusOK, `"role":"primary"`)
	theirs.Nodes[1].WaitHTTP("/cluster", http.StatusOK, `"name": "n1", "role": "sync_standby", "state": "`+state+`"`, `"name": "n2", "role": "leader", "state": "running"`)
	ours.Nodes[1].WaitHTTP("/cluster", http.StatusOK, `"name":"n1","role":"sync_standby","state":"streaming"`, `"name":"n2","role":"leader","state":"running"`)
}
