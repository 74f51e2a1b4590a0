// Package metrics answers Prometheus: with Patroni's metrics, for dashboards
// that exist, and with pgha's own. Nothing is kept or done between scrapes.
package metrics

import (
	"net/http"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/transport/proxy"
)

// Node is one moment of a node. A scrape shows exactly one, so its figures agree.
type Node struct {
	Version, Cluster, Name string
	Witness                bool
	Tags                   config.Tags
	Self                   ha.Portrait
	// View is nil while the node is in no cluster.
	View *ha.Observation
	// Report is the one that was made from View.
	Report ha.Report
	// Proxy has the open ports, by their keys in [proxy].
	Proxy map[string]proxy.Counts
}

// Handler serves the metrics. look must answer from memory.
func Handler(look func() Node) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(newCollector(look))
	// The reply is a few kilobytes, and a compressor would take a megabyte.
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true})
}

// scrape is a Node, and what follows from it.
type scrape struct {
	Node
	status ha.Status
}

// family is one metric. Its name, type and labels are a promise to users.
type family struct {
	name, help string
	counter    bool
	// labels come after scope and name, which every metric has.
	labels []string
	// when, if set, says whether the metric is known. What is not is left out.
	when func(*scrape) bool
	// Either value gives the one sample, or each gives one for each set of labels.
	value func(*scrape) float64
	each  func(s *scrape, put func(value float64, labels ...string))
}

func families() []family { return slices.Concat(patroniFamilies(), ownFamilies(), routeFamilies()) }

type collector struct {
	look     func() Node
	families []family
	descs    []*prometheus.Desc
}

func newCollector(look func() Node) *collector {
	c := &collector{look: look, families: families()}
	for _, f := range c.families {
		c.descs = append(c.descs, prometheus.NewDesc(f.name, f.help, append([]string{"scope", "name"}, f.labels...), nil))
	}
	return c
}

func (c *collector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range c.descs {
		out <- desc
	}
}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	s := &scrape{Node: c.look()}
	if s.View != nil {
		s.status = ha.Assess(*s.View, s.Report)
	}
	for i, f := range c.families {
		kind := prometheus.GaugeValue
		if f.counter {
			kind = prometheus.CounterValue
		}
		put := func(value float64, labels ...string) {
			metric, err := prometheus.NewConstMetric(c.descs[i], kind, value, append([]string{s.Cluster, s.Name}, labels...)...)
			if err != nil {
				metric = prometheus.NewInvalidMetric(c.descs[i], err)
			}
			out <- metric
		}
		switch {
		case f.when != nil && !f.when(s):
		case f.each != nil:
			f.each(s, put)
		default:
			put(f.value(s))
		}
	}
}

func flag(set bool) float64 {
	if set {
		return 1
	}
	return 0
}
