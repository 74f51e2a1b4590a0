package api

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// recorder is an Agent that notes its commands, and keeps the settings that it is given.
type recorder struct {
	view     View
	commands []string
	err      error
	idle     bool
}

func (a *recorder) note(format string, args ...any) (Outcome, error) {
	a.commands = append(a.commands, fmt.Sprintf(format, args...))
	return Outcome{!a.idle, "done"}, a.err
}

func (a *recorder) View() View { return a.view }
func (a *recorder) Transfer(_ context.Context, t Transfer) (Outcome, error) {
	return a.note("transfer %s>%s %d %t", t.Leader, t.Candidate, max(t.At.Unix(), 0), t.Force)
}
func (a *recorder) Restart(_ context.Context, at time.Time, pending bool) (Outcome, error) {
	return a.note("restart %d %t", max(at.Unix(), 0), pending)
}
func (a *recorder) CancelSwitchover(context.Context) (Outcome, error) {
	return a.note("cancel switchover")
}
func (a *recorder) CancelRestart(context.Context) (Outcome, error) { return a.note("cancel restart") }
func (a *recorder) Reinitialize(context.Context) (Outcome, error)  { return a.note("reinit") }
func (a *recorder) Reload(context.Context) (Outcome, error)        { return a.note("reload") }
func (a *recorder) Configure(_ context.Context, edit func(*raftfsm.State) (config.Settings, error), pause *bool) (Outcome, error) {
	settings, err := edit(a.view.State)
	if err != nil {
		return Outcome{}, Refused{err}
	}
	if a.view.State.Settings = settings; pause != nil {
		a.view.State.Paused = *pause
	}
	return a.note("configure")
}

// standby is a healthy asynchronous one, 2 kB behind.
func standby() View {
	return View{
		Portrait: ha.Portrait{
			Role: ha.RoleReplica, State: ha.PatroniRunning, Replication: "streaming", Alive: true, Replica: true, InTouch: true,
			Position: wal.Position{Timeline: 2, LSN: 5000}, ReceiveLag: new(int64(0)), ReplayLag: new(int64(2048)),
			Server: &facts.Live{Replayed: 2952, Details: facts.Details{Version: 150004, Received: 5000}},
		},
		Self: raftfsm.Node{ID: "2", Name: "n2", Tags: config.Tags{
			FailoverPriority: 1, SyncPriority: 1, Zone: "east", Custom: map[string]any{"fast": true, "size": 2e6},
		}},
		Scope:   "main",
		State:   &raftfsm.State{Settings: config.DefaultSettings(), Cluster: raftfsm.Cluster{ReplicationPassword: "key"}},
		Members: func() []ha.Likeness { return nil },
	}
}

func newServer(v View) (*Server, *recorder) {
	agent := &recorder{view: v}
	return New(Options{
		Address: "n2:8008", Access: config.APIAccess{Username: "admin", Password: "sesame"}, Agent: agent, Log: slog.New(slog.DiscardHandler),
	}), agent
}

// ask makes a request with the right password.
func ask(s *Server, method, target, body string, edits ...func(*http.Request)) *httptest.ResponseRecorder {
	r := httptest.NewRequest(method, target, io.NopCloser(strings.NewReader(body)))
	r.SetBasicAuth("admin", "sesame")
	for _, edit := range edits {
		edit(r)
	}
	w := httptest.NewRecorder()
	s.ServeHTTP(w, r)
	return w
}
