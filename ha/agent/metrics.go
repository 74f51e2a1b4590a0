package agent

import (
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/transport/api"
)

// measure answers a scrape, from the last decision.
func (a *agent) measure() api.Measurement {
	n := api.Measurement{
		Version: a.Version, Cluster: a.Node.Cluster, Name: a.Node.Name, Witness: a.Node.Witness, Tags: *a.tags.Load(),
		Self: ha.Outsider(), Proxy: a.proxies.counts(),
	}
	if m := a.member.Load(); m != nil {
		v, portrait := m.portray()
		n.Self, n.View, n.Report = portrait, &v.Observation, v.report
	}
	return n
}
