package api

import (
	"cmp"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// Python's two ways to write a time. Before 3.11 it reads neither "Z" nor other fractions.
const (
	isoTime    = "2006-01-02T15:04:05.000000-07:00"
	spacedTime = "2006-01-02 15:04:05.000000-07:00"
)

const noCluster = "this node is not in a cluster: see `pgha status`"

// documents are the routes that only tell.
var documents = map[string]func(*Server, View) reply{
	"patroni":  func(s *Server, v View) reply { return reply{status: http.StatusOK, body: s.describe(v)} },
	"cluster":  (*Server).cluster,
	"history":  (*Server).history,
	"config":   (*Server).config,
	"failsafe": (*Server).failsafe,
}

// A flag is absent when it is false: clients test for the key.
type nodeDocument struct {
	State            ha.PatroniState `json:"state"`
	Started          string          `json:"postmaster_start_time,omitempty"`
	Role             ha.Role         `json:"role"`
	ServerVersion    int             `json:"server_version,omitempty"`
	XLog             any             `json:"xlog,omitempty"`
	Sync             bool            `json:"sync_standby,omitempty"`
	Quorum           bool            `json:"quorum_standby,omitempty"`
	Timeline         uint32          `json:"timeline,omitempty"`
	Replication      []facts.Sender  `json:"replication,omitempty"`
	ReplicationState string          `json:"replication_state,omitempty"`
	Unlocked         bool            `json:"cluster_unlocked,omitempty"`
	Failsafe         bool            `json:"failsafe_mode_is_active,omitempty"`
	Paused           bool            `json:"pause,omitempty"`
	LastSeen         int64           `json:"dcs_last_seen"`
	SystemID         string          `json:"database_system_identifier,omitempty"`
	marks
	Patroni struct {
		Version string `json:"version"`
		Scope   string `json:"scope"`
		Name    string `json:"name"`
	} `json:"patroni"`
	Pgha struct {
		Version string `json:"version"`
	} `json:"pgha"`
}

// marks are what /patroni and /cluster both say of a member.
type marks struct {
	Tags      map[string]any    `json:"tags,omitempty"`
	Pending   bool              `json:"pending_restart,omitempty"`
	Reasons   map[string]change `json:"pending_restart_reason,omitempty"`
	Scheduled *scheduledRestart `json:"scheduled_restart,omitempty"`
}

type change struct {
	Old string `json:"old_value"`
	New string `json:"new_value"`
}

type scheduledRestart struct {
	At      string `json:"schedule"`
	Pending bool   `json:"restart_pending,omitempty"`
}

type primaryXLog struct {
	Location uint64 `json:"location"`
}

type standbyXLog struct {
	Received   uint64  `json:"received_location"`
	Replayed   uint64  `json:"replayed_location"`
	ReplayedAt *string `json:"replayed_timestamp"`
	Paused     bool    `json:"paused"`
}

func (s *Server) describe(v View) *nodeDocument {
	doc := &nodeDocument{
		State: v.Portrait.State, Role: v.Role, Sync: v.Sync, Quorum: v.Quorum, ReplicationState: v.Replication,
		Unlocked: v.Unlocked, Failsafe: v.FailsafeActive, Paused: v.Paused, LastSeen: max(v.LastSeen.Unix(), 0),
		SystemID: v.SystemID, marks: marksOf(v.State, v.Self, v.Pending),
	}
	doc.Patroni.Version, doc.Patroni.Scope, doc.Patroni.Name, doc.Pgha.Version = ha.PatroniVersion, v.Scope, v.Self.Name, s.Version
	server := v.Server
	if server == nil {
		return doc
	}
	doc.Started, doc.ServerVersion, doc.Timeline, doc.Replication = server.Started.Format(spacedTime), server.Version, v.Position.Timeline, server.Senders
	if server.Primary {
		doc.XLog = primaryXLog{uint64(v.Position.LSN)}
		return doc
	}
	xlog := standbyXLog{Received: uint64(max(server.Received, server.Replayed)), Replayed: uint64(server.Replayed), Paused: server.ReplayPaused}
	if !server.ReplayedAt.IsZero() {
		xlog.ReplayedAt = new(server.ReplayedAt.Format(spacedTime))
	}
	doc.XLog = xlog
	return doc
}

func marksOf(state *raftfsm.State, node raftfsm.Node, pending []ha.Pending) marks {
	m := marks{Tags: tagDocument(node.Tags), Pending: len(pending) > 0, Reasons: map[string]change{}}
	if state == nil {
		return m
	}
	for _, p := range pending {
		m.Reasons[p.Name] = change{veil(state).parameter(p.Name, p.From), veil(state).parameter(p.Name, p.To)}
	}
	for _, r := range state.Restarts {
		if slices.Contains(r.Names, node.Name) || len(r.Names) == 0 && !node.Witness {
			m.Scheduled = &scheduledRestart{r.At.Format(isoTime), r.Pending}
		}
	}
	return m
}

type clusterDocument struct {
	Members    []memberDocument     `json:"members"`
	Paused     bool                 `json:"pause,omitempty"`
	Switchover *scheduledSwitchover `json:"scheduled_switchover,omitempty"`
	Scope      string               `json:"scope"`
}

type scheduledSwitchover struct {
	At   string `json:"at"`
	From string `json:"from"`
	To   string `json:"to,omitempty"`
}

type memberDocument struct {
	Name     string  `json:"name"`
	Role     ha.Role `json:"role"`
	State    string  `json:"state"`
	URL      string  `json:"api_url"`
	Host     string  `json:"host"`
	Port     int     `json:"port"`
	Timeline uint32  `json:"timeline,omitempty"`
	marks
	// The leader has none of these, and each may be the word "unknown".
	ReceiveLag any `json:"receive_lag,omitempty"`
	ReceiveLSN any `json:"receive_lsn,omitempty"`
	ReplayLag  any `json:"replay_lag,omitempty"`
	ReplayLSN  any `json:"replay_lsn,omitempty"`
	Lag        any `json:"lag,omitempty"`
	LSN        any `json:"lsn,omitempty"`
}

func (s *Server) cluster(v View) reply {
	doc := clusterDocument{Members: []memberDocument{}, Paused: v.Paused, Scope: v.Scope}
	if v.State == nil {
		return reply{status: http.StatusOK, body: doc}
	}
	for _, l := range v.Members() {
		m := memberDocument{
			Name: l.Name, Role: "leader", State: string(l.State), URL: s.urlOf(v, l), Host: l.Host, Port: l.Port,
			Timeline: l.Position.Timeline, marks: marksOf(v.State, l.Node, l.Pending),
		}
		if l.Role != ha.RolePrimary {
			m.Role, m.State = l.Role, cmp.Or(l.Replication, m.State)
			m.ReceiveLag, m.ReceiveLSN, m.ReplayLag, m.ReplayLSN = lagValue(l.ReceiveLag), lsnValue(l.Position.LSN), lagValue(l.ReplayLag), lsnValue(l.Replayed)
			m.Lag, m.LSN = m.ReceiveLag, m.ReceiveLSN
		}
		doc.Members = append(doc.Members, m)
	}
	if t := v.State.Transfer; t.ID != 0 && !t.Underway() {
		candidate, _ := v.State.Member(t.Candidate)
		doc.Switchover = &scheduledSwitchover{t.At.Format(isoTime), v.State.Name(t.From), candidate.Name}
	}
	return reply{status: http.StatusOK, body: doc}
}

func lagValue(lag *int64) any {
	if lag == nil {
		return "unknown"
	}
	return *lag
}

func lsnValue(lsn wal.LSN) string {
	if lsn == 0 {
		return "unknown"
	}
	return lsn.String()
}

// urlOf takes a member that has not said where its API is to be set up like this one.
func (s *Server) urlOf(v View, l ha.Likeness) string {
	if l.ID == v.Self.ID {
		l.API = s.URL()
	} else if l.API == "" {
		_, port, _ := net.SplitHostPort(s.Address)
		l.API = s.scheme() + net.JoinHostPort(l.Host, port)
	}
	return l.API + "/patroni"
}

// history has a row for each timeline that has ended.
func (s *Server) history(v View) reply {
	rows := [][]any{}
	var timelines []ha.Timeline
	if v.State != nil {
		timelines = ha.History(v.State)
	}
	for i := 1; i < len(timelines); i++ {
		next := timelines[i]
		// The reason is the one that PostgreSQL writes for a promotion.
		row := []any{timelines[i-1].Timeline, uint64(next.LSN), "no recovery target specified"}
		if next.Time != nil {
			row = append(row, next.Time.In(time.UTC).Format(isoTime), *next.Member)
		}
		rows = append(rows, row)
	}
	return reply{status: http.StatusOK, body: rows}
}

func (s *Server) failsafe(v View) reply {
	if v.State == nil || !v.State.Settings.FailsafeMode {
		return text(http.StatusBadGateway, "failsafe_mode is not on")
	}
	urls := map[string]string{}
	for _, l := range v.Members() {
		if slices.Contains(v.State.Lock.Electorate.Data, l.ID) {
			urls[l.Name] = s.urlOf(v, l)
		}
	}
	return reply{status: http.StatusOK, body: urls}
}
