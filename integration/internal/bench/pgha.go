package bench

import (
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

type pgha struct {
	t     *testing.T
	c     *lab.Cluster
	setup Setup
	// started is when an agent last was.
	started time.Time
}

// Pgha is pgha with its default settings, but for those of the Setup.
func Pgha(t *testing.T, c *lab.Cluster, setup Setup) System { return &pgha{t: t, c: c, setup: setup} }

func (p *pgha) Form(seed func(*lab.Node)) {
	for _, n := range p.c.Nodes {
		p.Restart(n)
	}
	first := p.c.Nodes[0]
	first.Pgha("init").Succeeds()
	if seed != nil {
		seed(first)
	}
	var joins []*lab.Process
	for _, n := range p.c.Except(first) {
		joins = append(joins, n.BeginPgha("join", first.Addr))
	}
	for _, join := range joins {
		until(p.t, "a host has joined", func() bool { return !join.Running() })
		join.Wait().Succeeds()
	}
	until(p.t, "the cluster is healthy", func() bool { return first.Status().Healthy })
}

func (p *pgha) Settle() (primary, standby *lab.Node) {
	// For a ttl after its start, an agent keeps the promise that it may have made before.
	time.Sleep(time.Until(p.started.Add(p.setup.TTL)))
	p.c.WaitHealthy()
	return roles(p.t, p.c, p.setup.Mode)
}

func (p *pgha) Switchover(primary, to *lab.Node) {
	primary.Pgha("switchover", "--candidate", to.Name, "--yes").Succeeds()
}

func (*pgha) Lost(*lab.Node) time.Time { return time.Time{} }

func (p *pgha) Restart(n *lab.Node) {
	n.StartAgent()
	p.started = time.Now()
}

func (p *pgha) Period() time.Duration { return p.setup.TTL / 10 }

// RaftLeader is a Prepare that has the primary be the Raft leader too, or not.
func RaftLeader(wanted bool) func(*Run) {
	return func(r *Run) {
		until(r.t, "the Raft leader is where it is wanted", func() bool {
			primary, standby := r.system.Settle()
			leader := primary.Status().RaftLeader
			switch {
			case leader == "":
			case (leader == primary.Name) == wanted:
				return true
			case wanted:
				r.system.Switchover(primary, r.c.Node(leader))
			default:
				r.system.Switchover(primary, standby)
			}
			return false
		})
	}
}
