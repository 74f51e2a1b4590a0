package api

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/pgha/pgha/ha"
)

// A command is a write route. It reads all of its body before it acts.
type command func(ctx context.Context, s *Server, body []byte) reply

var writes = map[string]map[string]command{
	"switchover":   {http.MethodPost: transfer(false), http.MethodDelete: cancel(Agent.CancelSwitchover)},
	"failover":     {http.MethodPost: transfer(true)},
	"restart":      {http.MethodPost: restart, http.MethodDelete: cancel(Agent.CancelRestart)},
	"reinitialize": {http.MethodPost: reinitialize},
	"reload":       {http.MethodPost: reload},
	"config":       {http.MethodPatch: configure(false), http.MethodPut: configure(true)},
}

func (s *Server) serveWrite(w http.ResponseWriter, r *http.Request, name string) {
	if refusal, ok := admit(s.access.Load(), r); !ok {
		if refusal.status == http.StatusUnauthorized {
			w.Header().Set("WWW-Authenticate", `Basic realm="pgha", charset="UTF-8"`)
		}
		refusal.send(w, r)
		return
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		text(http.StatusRequestEntityTooLarge, "the body is larger than %d bytes", maxBody).send(w, r)
		return
	} else if err != nil {
		text(http.StatusBadRequest, "the body did not arrive whole").send(w, r)
		return
	}
	select {
	case s.commands <- struct{}{}:
		defer func() { <-s.commands }()
	default:
		text(http.StatusServiceUnavailable, "%d commands are running already: try again", maxCommands).send(w, r)
		return
	}
	// From here on no crowd pushes the caller out, so its connection serves no more than this.
	if conn, ok := r.Context().Value(connKey{}).(net.Conn); ok {
		s.uncount(conn)
		w.Header().Set("Connection", "close")
	}
	// A caller that tires of waiting must not leave a restart half done.
	ctx, stop := context.WithTimeout(context.WithoutCancel(r.Context()), commandTimeout)
	defer stop()
	answer := writes[name][r.Method](ctx, s, body)
	attributes := []any{"request", r.Method + " /" + name, "from", r.RemoteAddr, "status", answer.status}
	if answer.warning != "" {
		attributes = append(attributes, "warning", answer.warning)
	}
	s.Log.Info("served a write over the HTTP API", attributes...)
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(ioTimeout))
	answer.send(w, r)
}

// decode reads one JSON object, or nothing. A misspelt key must not widen a request.
func decode(body []byte, into any) error {
	if body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\uFEFF"))); len(body) == 0 {
		return nil
	} else if body[0] != '{' || !json.Valid(body) {
		return errors.New("the body must be one JSON object")
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	decoder.UseNumber()
	err := decoder.Decode(into)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fmt.Errorf("%s cannot be a %s", wrong.Field, wrong.Value)
	} else if err != nil {
		return fmt.Errorf("the body has an %s", strings.TrimPrefix(err.Error(), "json: "))
	}
	return nil
}

// failure gives a refusal the route's own status.
func failure(err error, refused int) reply {
	if _, ok := errors.AsType[Refused](err); ok {
		return text(refused, "%s", err)
	}
	return text(http.StatusServiceUnavailable, "%s", err)
}

// success is 202 for what has only been scheduled.
func success(outcome Outcome, at time.Time) reply {
	if at.IsZero() {
		return text(http.StatusOK, "%s", outcome.Message)
	}
	return text(http.StatusAccepted, "%s", outcome.Message)
}

// parseTime reads ISO 8601 in its common forms. Of nothing it makes the zero time.
func parseTime(key string, value *string) (at time.Time, refusal reply, ok bool) {
	if value == nil {
		return at, refusal, true
	}
	spelt := strings.Replace(*value, " ", "T", 1)
	for _, clock := range []string{"2006-01-02T15:04:05", "2006-01-02T15:04"} {
		if _, err := time.Parse(clock, spelt); err == nil {
			return at, text(http.StatusBadRequest, "%s needs a time zone, as in 2030-01-02T03:04:05+01:00", key), false
		}
		for _, zone := range []string{"Z07:00", "Z0700", "Z07", " Z07:00", " Z0700"} {
			if at, err := time.Parse(clock+zone, spelt); err == nil {
				// What JSON cannot carry, Raft cannot store.
				at = at.UTC()
				return at, text(http.StatusUnprocessableEntity, "%s must be in the future", key), at.After(time.Now()) && at.Year() <= 9999
			}
		}
	}
	return at, text(http.StatusUnprocessableEntity, "%s must be a time such as 2030-01-02T03:04:05+01:00", key), false
}

func transfer(failover bool) command {
	return func(ctx context.Context, s *Server, body []byte) reply {
		var asked struct {
			Leader, Candidate, Member string
			ScheduledAt               *string `json:"scheduled_at"`
			Force                     bool
		}
		if err := decode(body, &asked); err != nil {
			return text(http.StatusBadRequest, "%s", err)
		}
		t, paused := Transfer{Leader: asked.Leader, Candidate: cmp.Or(asked.Candidate, asked.Member), Force: asked.Force}, s.Agent.View().Paused
		var problem string
		switch {
		case failover && t.Candidate == "":
			problem = "a failover needs a candidate"
		case !failover && t.Leader == "":
			problem = "a switchover needs the leader's name"
		case t.Leader == t.Candidate:
			problem = "the candidate is the leader"
		case t.Leader != "" && t.Force:
			problem = "force is for a failover, which names no leader"
		case t.Leader == "" && asked.ScheduledAt != nil:
			problem = "a failover cannot be scheduled"
		case paused && asked.ScheduledAt != nil:
			problem = "the cluster is paused, and runs nothing on a schedule"
		case paused && t.Candidate == "":
			problem = "the cluster is paused: name the candidate"
		}
		if problem != "" {
			return text(http.StatusBadRequest, "%s", problem)
		}
		at, refusal, ok := parseTime("scheduled_at", asked.ScheduledAt)
		if t.At = at; !ok {
			return refusal
		}
		outcome, err := s.Agent.Transfer(ctx, t)
		if err != nil {
			answer := failure(err, http.StatusPreconditionFailed)
			answer.body = strings.Replace(err.Error(), "add --force", `add "force": true`, 1)
			return answer
		}
		return success(outcome, at)
	}
}

func restart(ctx context.Context, s *Server, body []byte) reply {
	var asked struct {
		Schedule *string
		Role     string
		Version  string `json:"postgres_version"`
		Pending  bool   `json:"restart_pending"`
		Timeout  any
	}
	if err := decode(body, &asked); err != nil {
		return text(http.StatusBadRequest, "%s", err)
	}
	at, refusal, ok := parseTime("schedule", asked.Schedule)
	if !ok {
		return refusal
	}
	role, knownRole := restartRoles[asked.Role]
	below, knownVersion := versionNumber(asked.Version)
	switch v := s.Agent.View(); {
	case asked.Role != "" && !knownRole:
		return text(http.StatusBadRequest, "role must be primary, replica or standby_leader")
	case asked.Version != "" && !knownVersion:
		return text(http.StatusBadRequest, "postgres_version must be a version such as 15.4")
	case !at.IsZero() && asked.Role+asked.Version != "":
		return text(http.StatusBadRequest, "a scheduled restart takes neither role nor postgres_version")
	case !at.IsZero():
	case asked.Role != "" && role != v.Role:
		return text(http.StatusServiceUnavailable, "not restarted: the role of %s is %s", v.Self.Name, v.Role)
	case asked.Version != "" && (v.Server == nil || v.Server.Version >= below):
		return text(http.StatusServiceUnavailable, "not restarted: %s runs no PostgreSQL older than %s", v.Self.Name, asked.Version)
	}
	outcome, err := s.Agent.Restart(ctx, at, asked.Pending)
	switch {
	case err != nil && !at.IsZero():
		return failure(err, http.StatusConflict)
	case err != nil:
		return failure(err, http.StatusServiceUnavailable)
	case !outcome.Changed && at.IsZero():
		return text(http.StatusServiceUnavailable, "not restarted: %s", outcome.Message)
	}
	answer := success(outcome, at)
	if asked.Timeout != nil {
		answer.warning = "timeout has no effect: primary_start_timeout applies"
	}
	return answer
}

var (
	restartRoles   = map[string]ha.Role{"primary": ha.RolePrimary, "master": ha.RolePrimary, "replica": ha.RoleReplica, "standby_leader": "standby_leader"}
	versionPattern = regexp.MustCompile(`^([1-9]\d)\.(\d{1,3})$`)
)

// versionNumber turns "15.4" into its server_version_num.
func versionNumber(version string) (int, bool) {
	parts := versionPattern.FindStringSubmatch(version)
	if parts == nil {
		return 0, false
	}
	major, _ := strconv.Atoi(parts[1])
	minor, _ := strconv.Atoi(parts[2])
	return major*10000 + minor, true
}

func reinitialize(ctx context.Context, s *Server, body []byte) reply {
	// Neither changes anything: a clone is always from the primary, and one that runs is joined.
	var asked struct {
		Force      bool
		FromLeader bool `json:"from_leader"`
	}
	if err := decode(body, &asked); err != nil {
		return text(http.StatusBadRequest, "%s", err)
	}
	outcome, err := s.Agent.Reinitialize(ctx)
	if err != nil {
		return failure(err, http.StatusServiceUnavailable)
	}
	return text(http.StatusOK, "%s", outcome.Message)
}

func reload(ctx context.Context, s *Server, body []byte) reply {
	if err := decode(body, &struct{}{}); err != nil {
		return text(http.StatusBadRequest, "%s", err)
	}
	outcome, err := s.Agent.Reload(ctx)
	if err != nil {
		return failure(err, http.StatusServiceUnavailable)
	}
	return text(http.StatusAccepted, "%s", outcome.Message)
}

func cancel(scheduled func(Agent, context.Context) (Outcome, error)) command {
	return func(ctx context.Context, s *Server, _ []byte) reply {
		outcome, err := scheduled(s.Agent, ctx)
		if err != nil {
			return failure(err, http.StatusServiceUnavailable)
		} else if !outcome.Changed {
			return text(http.StatusNotFound, "%s", outcome.Message)
		}
		return text(http.StatusOK, "%s", outcome.Message)
	}
}
