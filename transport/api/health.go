package api

import (
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
)

// A check is a health route: 200 if it passes, and otherwise 503.
type check struct {
	passes func(*View, filter) bool
	// filtered routes read the query. The others pass whatever it holds.
	filtered bool
	// bare routes send no body.
	bare bool
}

var checks = func() map[string]check {
	all := map[string]check{}
	add := func(c check, names ...string) {
		for _, name := range names {
			all[name] = c
		}
	}
	tagged := func(passes func(*View, filter) bool) check {
		return check{filtered: true, passes: func(v *View, f filter) bool { return passes(v, f) && f.matchesTags(v.Self.Tags) }}
	}
	add(check{passes: func(v *View, _ filter) bool { return v.Primary }}, "", "primary", "master", "read-write")
	add(check{passes: func(v *View, _ filter) bool { return v.Leader }}, "leader")
	// There are no standby clusters.
	add(check{passes: func(*View, filter) bool { return false }}, "standby-leader", "standby_leader")
	add(tagged(goodReplica), "replica")
	add(tagged(func(v *View, f filter) bool { return v.Primary || goodReplica(v, f) }), "read-only")
	add(tagged(func(v *View, f filter) bool { return v.Sync && goodReplica(v, f) }), "sync", "synchronous")
	add(tagged(func(v *View, f filter) bool { return v.Quorum && goodReplica(v, f) }), "quorum")
	add(tagged(func(v *View, f filter) bool { return v.InTouch && !v.Sync && !v.Quorum && goodReplica(v, f) }), "async", "asynchronous")
	add(tagged(func(v *View, f filter) bool { return v.Primary || v.Sync && goodReplica(v, f) }), "read-only-sync", "read-only-synchronous")
	add(tagged(func(v *View, f filter) bool { return v.Primary || v.Quorum && goodReplica(v, f) }), "read-only-quorum")
	add(tagged(func(v *View, _ filter) bool { return v.Portrait.State == ha.PatroniRunning }), "health")
	// In pause, whoever acts on a failure would only take the operator's server down.
	add(check{bare: true, passes: func(v *View, _ filter) bool { return v.Alive || v.Paused }}, "liveness")
	add(check{bare: true, filtered: true, passes: ready}, "readiness")
	return all
}()

func goodReplica(v *View, f filter) bool {
	return v.Replica && !v.Self.Tags.NoLoadBalance && (f.lag == nil || within(v.ReplayLag, *f.lag)) &&
		(f.replication == "" || f.replication == v.Replication)
}

func ready(v *View, f filter) bool {
	if !v.Replica || v.Replication != "streaming" {
		return v.Primary
	}
	lag, limit := v.ReplayLag, v.State.Settings.MaximumLagOnFailover
	if f.received {
		lag = v.ReceiveLag
	}
	if f.lag != nil {
		limit = *f.lag
	}
	return within(lag, limit)
}

// within is false for a lag that is not known.
func within(lag *int64, limit int64) bool { return lag != nil && *lag <= limit }

func (s *Server) serveCheck(w http.ResponseWriter, r *http.Request, c check) {
	var f filter
	if c.filtered && r.URL.RawQuery != "" {
		var err error
		if f, err = parseFilter(r.URL.RawQuery); err != nil {
			text(http.StatusBadRequest, "%s", err).send(w, r)
			return
		}
	}
	v := s.Agent.View()
	answer := reply{status: http.StatusServiceUnavailable}
	if c.passes(&v, f) {
		answer.status = http.StatusOK
	}
	if !c.bare && r.Method == http.MethodGet {
		answer.body = s.describe(v)
	}
	answer.send(w, r)
}

// filter is the query of a health route.
type filter struct {
	lag *int64
	// received judges by what has arrived, and not by what has been replayed.
	received    bool
	replication string
	tags        map[string]string
}

func parseFilter(raw string) (filter, error) {
	query, err := url.ParseQuery(raw)
	if err != nil {
		return filter{}, fmt.Errorf("the query is malformed: %w", err)
	}
	f := filter{received: query.Get("mode") == "write", replication: query.Get("replication_state"), tags: map[string]string{}}
	if query.Has("lag") {
		limit, err := config.ParseSize(query.Get("lag"))
		if err != nil {
			return filter{}, fmt.Errorf("lag %w", err)
		}
		f.lag = &limit
	}
	for key := range query {
		if name, ok := strings.CutPrefix(key, "tag_"); ok {
			f.tags[name] = query.Get(key)
		}
	}
	return f, nil
}

func (f filter) matchesTags(tags config.Tags) bool {
	if len(f.tags) == 0 {
		return true
	}
	has := tagDocument(tags)
	for name, want := range f.tags {
		value, ok := has[name]
		if number, isFloat := value.(float64); isFloat {
			value = strconv.FormatFloat(number, 'f', -1, 64)
		}
		if _, isBool := value.(bool); isBool {
			want = strings.ToLower(want)
		}
		if !ok || fmt.Sprint(value) != want {
			return false
		}
	}
	return true
}

// tagDocument leaves out the built-in tags that have their defaults, as Patroni does.
func tagDocument(t config.Tags) map[string]any {
	doc := map[string]any{}
	maps.Copy(doc, t.Custom)
	add := func(name string, value, usual any) {
		if value != usual {
			doc[name] = value
		}
	}
	add("nofailover", t.NoFailover, false)
	add("nosync", t.NoSync, false)
	add("noloadbalance", t.NoLoadBalance, false)
	add("failover_priority", t.FailoverPriority, 1)
	add("sync_priority", t.SyncPriority, 1)
	add("zone", t.Zone, "")
	add("replicatefrom", t.ReplicateFrom, "")
	add("clonefrom", t.CloneFrom, false)
	add("replay_delay", t.ReplayDelay.String(), "0s")
	return doc
}
