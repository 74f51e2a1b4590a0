// Package api serves Patroni's HTTP API. Reads come from the agent's memory,
// and writes become the commands that the command line gives.
package api

import (
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/raftfsm"
)

// View is the node as it is now.
type View struct {
	ha.Portrait
	Self raftfsm.Node
	// Scope is the cluster's name.
	Scope string
	// State and Members are nil on a node that is in no cluster.
	State   *raftfsm.State
	Members func() []ha.Likeness
}

// Agent is the node behind the API. View never waits. The commands return once
// their effect holds, and with an error that is Refused they have changed nothing.
type Agent interface {
	View() View
	Transfer(context.Context, Transfer) (Outcome, error)
	CancelSwitchover(context.Context) (Outcome, error)
	// Restart is at once if at is zero.
	Restart(ctx context.Context, at time.Time, onlyPending bool) (Outcome, error)
	CancelRestart(context.Context) (Outcome, error)
	Reinitialize(context.Context) (Outcome, error)
	Reload(context.Context) (Outcome, error)
	// Configure may call edit again, on newer settings. A nil pause stays as it is.
	Configure(ctx context.Context, edit func(*raftfsm.State) (config.Settings, error), pause *bool) (Outcome, error)
}

// Transfer is a switchover from Leader, or without one a failover.
type Transfer struct {
	Leader, Candidate string
	At                time.Time
	Force             bool
}

// Outcome is what came of a command.
type Outcome struct {
	Changed bool
	Message string
}

// Refused marks the error of a command that its checks turned down.
type Refused struct{ Err error }

func (r Refused) Error() string { return r.Err.Error() }
func (r Refused) Unwrap() error { return r.Err }

// ServeHTTP routes by the whole name. Slashes around it do not count: vip-manager asks for //leader.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	name := strings.Trim(r.URL.Path, "/")
	check, isCheck := checks[name]
	read, isRead := documents[name]
	isMetrics := name == "metrics" && s.Metrics != nil
	switch reading := r.Method == http.MethodGet || r.Method == http.MethodHead || r.Method == http.MethodOptions; {
	case reading && isCheck:
		s.serveCheck(w, r, check)
	case reading && isRead:
		read(s, s.Agent.View()).send(w, r)
	case reading && isMetrics:
		s.Metrics.ServeHTTP(w, r)
	case writes[name][r.Method] != nil:
		s.serveWrite(w, r, name)
	case isCheck || isRead || isMetrics || writes[name] != nil:
		w.Header().Set("Allow", allowed(name, isCheck || isRead || isMetrics))
		text(http.StatusMethodNotAllowed, "this route takes %s", w.Header().Get("Allow")).send(w, r)
	default:
		text(http.StatusNotFound, "there is no such route").send(w, r)
	}
}
