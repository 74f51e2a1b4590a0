package agent

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/raftfsm"
)

// view is the loop's last view, aged to now: a loop that is stuck must not look healthy.
func (m *member) view() view { return m.latest.Load().aged() }

func (v view) aged() view {
	v.Now = now()
	v.report.Serving = v.report.Serving && v.Now < v.Lease.Until
	return v
}

func (a *agent) status(ctx context.Context, _ Order, _ func(string)) (ha.Status, error) {
	m, err := a.current(ctx)
	if errors.Is(err, errNoCluster) {
		return ha.Status{
			Cluster: a.Node.Cluster, Member: a.Node.Name, Members: []ha.MemberStatus{},
			Failover: ha.Failover{Reason: "there is no cluster"}, Warnings: []string{err.Error()},
		}, nil
	} else if err != nil {
		return ha.Status{}, err
	}
	v := m.view()
	return ha.Assess(v.Observation, v.report), nil
}

func (m *member) listEvents(context.Context, Order, func(string)) ([]raftfsm.Event, error) {
	return m.store.State().Events, nil
}

func (m *member) history(context.Context, Order, func(string)) ([]ha.Timeline, error) {
	return ha.History(m.store.State()), nil
}

func (m *member) dsn(context.Context, Order, func(string)) (string, error) {
	members, err := m.store.State().DataMembers(nil)
	var hosts, ports []string
	for _, member := range members {
		hosts, ports = append(hosts, member.Host), append(ports, strconv.Itoa(member.Port))
	}
	return fmt.Sprintf("host=%s port=%s target_session_attrs=read-write connect_timeout=2", strings.Join(hosts, ","), strings.Join(ports, ",")), err
}
