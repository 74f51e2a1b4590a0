package ha

import (
	"strings"
	"testing"
)

func TestStatus(t *testing.T) {
	for _, row := range []struct {
		name           string
		story          func(*scene)
		healthy, ready bool
		primary, text  string
	}{
		{"healthy", func(*scene) {}, true, true, "n1", "asynchronous"},
		{"a dead standby", func(s *scene) { s.silent["n3"] = true }, false, false, "n1", "only 1 would be left"},
		{"a standby that does not stream", func(s *scene) { s.peer("n3", func(r *Report) { r.State = StateWaiting }) },
			false, true, "n1", "n3 is not streaming"},
		{"no quorum", func(s *scene) { s.Raft.Leader = "" }, false, false, "n1", "`pgha recover --dry-run`"},
		{"a holder that cannot start", func(s *scene) {
			s.peer("n1", func(r *Report) { r.Serving, r.State, r.Unfit = false, StateStopped, "cannot start PostgreSQL" })
		}, false, false, "", "`pgha failover --candidate n2 --force`"},
		{"a dead primary", func(s *scene) { s.silent["n1"] = true }, false, true, "", "n1 is not reachable"},
	} {
		s := newScene(t, "n2")
		row.story(s)
		s.pass(ttl / 2)
		status := Assess(s.Observation, s.plan.Report)
		primary, text := "", status.Failover.Reason+strings.Join(status.Warnings, "")
		if status.Primary != nil {
			primary = *status.Primary
		}
		if status.Healthy != row.healthy || status.Failover.Ready != row.ready || primary != row.primary || !strings.Contains(text, row.text) {
			t.Errorf("%s: got %+v", row.name, status)
		}
	}
}
