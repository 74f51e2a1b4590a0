package metrics

import "github.com/pgha/pgha/transport/proxy"

// routeFamilies are about the ways by which pgha itself leads clients to a server.
func routeFamilies() []family {
	return []family{{
		name: "pgha_vip_held", help: "1 if the virtual IP is on this host.",
		when:  func(s *scrape) bool { return s.inCluster() && s.View.VIP.Address != "" },
		value: func(s *scrape) float64 { return flag(s.View.VIP.Held || s.View.VIP.Stuck) },
	}, {
		name: "pgha_proxy_clients", help: "The clients on a port of the proxy.",
		labels: []string{"port"}, each: eachPort(func(c proxy.Counts) float64 { return float64(c.Open) }),
	}, {
		name: "pgha_proxy_held_clients", help: "The clients on a port of the proxy that wait for a server.",
		labels: []string{"port"}, each: eachPort(func(c proxy.Counts) float64 { return float64(c.Held) }),
	}, {
		name: "pgha_proxy_max_clients", help: "The most clients that a port of the proxy takes.",
		labels: []string{"port"}, each: eachPort(func(c proxy.Counts) float64 { return float64(c.Limit) }),
	}, {
		name: "pgha_proxy_sessions_total", help: "Clients that the proxy has passed to a server.", counter: true,
		labels: []string{"port"}, each: eachPort(func(c proxy.Counts) float64 { return float64(c.Sessions) }),
	}, {
		name: "pgha_proxy_refused_total", help: "Clients that the proxy has turned away, by the setting that they ran into.", counter: true,
		labels: []string{"port", "reason"},
		each: func(s *scrape, put func(float64, ...string)) {
			for port, counts := range s.Proxy {
				put(float64(counts.Refused), port, "max_clients")
				put(float64(counts.Expired), port, "hold")
			}
		},
	}}
}

func eachPort(value func(proxy.Counts) float64) func(*scrape, func(float64, ...string)) {
	return func(s *scrape, put func(float64, ...string)) {
		for port, counts := range s.Proxy {
			put(value(counts), port)
		}
	}
}
