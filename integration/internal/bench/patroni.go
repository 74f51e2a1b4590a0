package bench

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

type patroni struct {
	t        *testing.T
	c        *lab.Cluster
	mode     string
	settings lab.Table
	loopWait time.Duration
}

// Patroni is the distribution's Patroni, with an etcd on each host. Its timers are in seconds.
func Patroni(ttl, loopWait, retryTimeout int) func(*testing.T, *lab.Cluster, Setup) System {
	return func(t *testing.T, c *lab.Cluster, setup Setup) System {
		return &patroni{t: t, c: c, mode: setup.Mode, loopWait: time.Duration(loopWait) * time.Second, settings: lab.Table{
			"ttl": ttl, "loop_wait": loopWait, "retry_timeout": retryTimeout, "synchronous_mode": setup.Mode != "off",
		}}
	}
}

func (p *patroni) Form(seed func(*lab.Node)) {
	if seed != nil {
		p.t.Fatal("the hosts under Patroni start empty")
	}
	p.c.StartPatroni(p.settings, p.c.Nodes...)
}

// Settle also waits for etcd to name the synchronous standby, which happens a cycle after PostgreSQL does.
func (p *patroni) Settle() (primary, standby *lab.Node) {
	until(p.t, "Patroni knows the roles", func() bool {
		primary, standby = roles(p.t, p.c, p.mode)
		return p.mode == "off" || standby.HTTP(http.MethodGet, "/sync", "", "").Code == http.StatusOK
	})
	return primary, standby
}

func (*patroni) Switchover(primary, to *lab.Node) {
	primary.HTTP(http.MethodPost, "/switchover", fmt.Sprintf(`{"leader": %q, "candidate": %q}`, primary.Name, to.Name), "").Is(http.StatusOK)
}

func (*patroni) Lost(*lab.Node) time.Time { return time.Time{} }

func (*patroni) Restart(n *lab.Node) {
	n.StartEtcd()
	n.StartPatroni()
}

func (p *patroni) Period() time.Duration { return p.loopWait }
