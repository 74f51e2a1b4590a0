package ha

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/raftfsm"
)

func describeRoute(r Route) string {
	text := fmt.Sprint("open ", r.Open, " keep ", r.Keep)
	if slices.Contains(r.Drain, "n1:5432") { // the others have no sessions to drain
		text += " drain [n1]"
	}
	if r.Closing {
		text += " closing"
	}
	return strings.ReplaceAll(text, ":5432", "")
}

func (s *scene) fallsSilent(ids ...string) {
	for _, id := range ids {
		s.silent[id] = true
	}
	s.pass(ttl / 2)
}

func (s *scene) n1Reports(state MemberState) {
	s.peer("n1", func(r *Report) { r.Serving, r.State = false, state })
}

func TestRouteToThePrimary(t *testing.T) {
	pause := func(s *scene) { s.State.Paused, s.State.Unfenced = true, []string{"n1", "n2", "n3"} }
	order := func(at time.Time) func(*scene) {
		return func(s *scene) {
			s.Wall, s.State.Transfer = time.Unix(100, 0), raftfsm.Transfer{ID: 1, From: "n1", Candidate: "n2", At: at}
		}
	}
	for _, row := range []struct {
		name, self string
		story      func(*scene)
		want       string
	}{
		{"a standby sees the primary", "n3", func(*scene) {}, "open [n1] keep [n1]"},
		{"the primary sees itself", "n1", func(*scene) {}, "open [n1] keep [n1]"},
		{"a witness sees the primary", "n3", func(s *scene) { s.Self.Witness, s.record("n3").Witness = true, true }, "open [n1] keep [n1]"},
		{"no quorum, but the primary reports", "n3", func(s *scene) { s.Raft.Leader = "" }, "open [n1] keep [n1]"},
		{"only this member misses the reports", "n3", func(s *scene) { s.fallsSilent("n1") }, "open [n1] keep [n1]"},
		{"this member is cut off", "n3", func(s *scene) { s.fallsSilent("n1", "n2") }, "open [] keep [n1]"},
		{"hearsay without a quorum", "n3", func(s *scene) { s.Raft.Leader = ""; s.fallsSilent("n1") }, "open [] keep [n1]"},
		{"nobody hears the primary", "n3", (*scene).primaryDies, "open [] keep [n1]"},
		{"a probe of the primary fails", "n3", func(s *scene) { s.n1Reports(StateUnknown) }, "open [] keep [n1]"},
		{"a successor has only the lock", "n3", func(s *scene) {
			s.primaryDies()
			s.State.Lock.Holder, s.State.Lock.Epoch, s.State.Lock.Served = "n2", 2, false
		}, "open [] keep [n1]"},
		{"a successor is recorded", "n3", func(s *scene) {
			s.primaryDies()
			s.n2Serves()
			s.State.Lock.Served = false
			s.peer("n2", func(r *Report) { r.Serving, r.State = false, StateWaiting })
		}, "open [] keep []"},
		{"a successor serves", "n3", func(s *scene) { s.primaryDies(); s.n2Serves() }, "open [n2] keep [n2]"},
		{"the old primary's last report is still recent", "n3", (*scene).n2Serves, "open [n2] keep [n2]"},
		{"the report outruns the state", "n3", func(s *scene) {
			s.peer("n2", func(r *Report) { r.Index, r.Epoch, r.Serving, r.State = 20, 2, true, StateRunning })
		}, "open [n2] keep [n2]"},
		{"and is then missed", "n3", func(s *scene) {
			s.peer("n2", func(r *Report) { r.Index, r.Epoch, r.Serving, r.State = 20, 2, true, StateRunning })
			s.fallsSilent("n2")
		}, "open [] keep [n1 n2]"},
		{"a release outruns the report", "n3", func(s *scene) { s.State.Lock.Holder = "" }, "open [] keep [n1]"},
		{"the primary is back read-only", "n3", func(s *scene) { s.n1Reports(StateWaiting) }, "open [] keep [] drain [n1]"},
		{"a switchover is ordered", "n3", order(time.Time{}), "open [n1] keep [n1] closing"},
		{"a switchover is scheduled", "n3", order(time.Unix(101, 0)), "open [n1] keep [n1]"},
		{"a switchover is due", "n3", order(time.Unix(100, 0)), "open [n1] keep [n1] closing"},
		{"the primary's agent is stopping", "n3", func(s *scene) { s.peer("n1", func(r *Report) { r.Stopping = true }) }, "open [n1] keep [n1] closing"},
		{"the primary shuts down", "n3", func(s *scene) { s.n1Reports(StateStopping) }, "open [] keep [n1]"},
		{"a switchover is done", "n3", func(s *scene) { s.n1Reports(StateStopped); s.n2Serves() }, "open [n2] keep [n2] drain [n1]"},
		{"paused", "n3", pause, "open [n1] keep [n1]"},
		{"paused, with the other agents stopped", "n3", func(s *scene) { pause(s); s.Raft.Leader = ""; s.fallsSilent("n1", "n2") }, "open [n1] keep [n1]"},
		{"paused, with a primary that has no lease", "n3", func(s *scene) { pause(s); s.n1Reports(StateRunning) }, "open [n1] keep [n1]"},
		{"paused, with the server stopped", "n3", func(s *scene) { pause(s); s.n1Reports(StateStopped) }, "open [] keep [n1]"},
		{"paused, with a second primary", "n3", func(s *scene) {
			pause(s)
			s.peer("n2", func(r *Report) { r.State = StateRunning })
		}, "open [n1] keep [n1]"},
	} {
		t.Run(row.name, func(t *testing.T) {
			s := newScene(t, row.self)
			row.story(s)
			s.decide()
			route, _ := Routes(s.Observation, s.plan.Report, config.Proxy{})
			if got := describeRoute(route); got != row.want || (route.Why == "") != (len(route.Open) > 0) || !route.Writable {
				t.Errorf("got %s (%+v), want %s", got, route, row.want)
			}
		})
	}
}

func TestRouteToTheStandbys(t *testing.T) {
	const maxLag = 1 << 20
	n2 := func(change func(*Report)) func(*scene) { return func(s *scene) { s.peer("n2", change) } }
	noneStreams := func(s *scene) {
		s.peer("n2", func(r *Report) { r.State = StateWaiting })
		s.Server.Upstream.Host = ""
	}
	for _, row := range []struct {
		name     string
		fallBack bool
		story    func(*scene)
		want     string
	}{
		{"both stream", false, func(*scene) {}, "open [n2 n3] keep [n2 n3]"},
		{"one is tagged", false, func(s *scene) { s.record("n2").Tags.NoLoadBalance = true }, "open [n3] keep [n2 n3]"},
		{"one lags to the limit", false, n2(func(r *Report) { r.Lag = maxLag }), "open [n2 n3] keep [n2 n3]"},
		{"one lags beyond it", false, n2(func(r *Report) { r.Lag = maxLag + 1 }), "open [n3] keep [n2 n3]"},
		{"one is about to restart", false, n2(func(r *Report) { r.Retiring = true }), "open [n3] keep [n2 n3]"},
		{"one's agent is stopping", false, n2(func(r *Report) { r.Stopping = true }), "open [n3] keep [n2 n3]"},
		{"one is leaving", false, func(s *scene) { s.record("n2").Leaving = true }, "open [n3] keep [n2 n3]"},
		{"one is silent", false, func(s *scene) { s.fallsSilent("n2") }, "open [n3] keep [n2 n3]"},
		{"one is a witness", false, func(s *scene) { s.record("n2").Witness = true }, "open [n3] keep [n3]"},
		{"one has the lock", false, func(s *scene) { s.State.Lock.Holder, s.State.Lock.Epoch = "n2", 2 }, "open [n3] keep [n1 n2 n3]"},
		{"one is promoted", false, func(s *scene) { s.primaryDies(); s.n2Serves() }, "open [] keep [n1 n3]"},
		{"none streams", false, noneStreams, "open [] keep [n2 n3]"},
		{"both stream, with fall_back", true, func(*scene) {}, "open [n2 n3] keep [n1 n2 n3]"},
		{"none streams, with fall_back", true, noneStreams, "open [n1] keep [n1 n2 n3]"},
		{"one is promoted, with fall_back", true, func(s *scene) { s.primaryDies(); s.n2Serves() }, "open [n2] keep [n1 n2 n3]"},
	} {
		t.Run(row.name, func(t *testing.T) {
			s := newScene(t, "n3")
			row.story(s)
			s.decide()
			primary, route := Routes(s.Observation, s.plan.Report, config.Proxy{MaxLag: maxLag, FallBack: row.fallBack})
			onPrimary := len(route.Open) > 0 && fmt.Sprint(route.Open) == fmt.Sprint(primary.Open)
			if got := describeRoute(route); got != row.want || route.ReadOnly == onPrimary || len(route.Open) == 0 && route.Why == "" {
				t.Errorf("got %s (%+v), want %s", got, route, row.want)
			}
		})
	}
}

func TestAHandoverLetsProxiedLoginsFinish(t *testing.T) {
	checkpointed := func(proxied bool, wait time.Duration) func(*scene) {
		return func(s *scene) {
			s.Proxied, s.Stopping = proxied, true
			s.decide()
			s.Jobs[JobCheckpoint] = Job{Began: s.Now, Ended: s.Now}
			s.Now = s.Now.Add(wait)
		}
	}
	play(t, []scenario{
		{"without a proxy", "n1", checkpointed(false, 0), "stops PostgreSQL", does("stop fast")},
		{"during the grace", "n1", checkpointed(true, loginGrace-1), "lets the logins", nil},
		{"after it", "n1", checkpointed(true, loginGrace), "stops PostgreSQL", does("stop fast")},
	})
}
