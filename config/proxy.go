package config

import (
	"cmp"
	"errors"
	"net/netip"
	"time"
)

// Proxy is the [proxy] table. Without a port, its defaults are not filled in.
type Proxy struct {
	// Primary and Replicas are host:port, or empty.
	Primary  string
	Replicas string

	Hold       time.Duration
	MaxClients int   // of each port
	MaxLag     int64 // bytes
	// FallBack sends the standbys' clients to the primary while no standby is healthy.
	FallBack bool
	// SpreadTLS spreads a host's encrypted sessions too, at the cost of its encrypted cancel requests.
	SpreadTLS bool
}

func (p *Proxy) keys() []key {
	return []key{
		bind("proxy.primary", &p.Primary, optional(asBindAddressWithPort)),
		bind("proxy.replicas", &p.Replicas, optional(asBindAddressWithPort)),
		bind("proxy.hold", &p.Hold, durationBetween(time.Second, time.Hour)),
		bind("proxy.max_clients", &p.MaxClients, intBetween(1, 100_000)),
		bind("proxy.max_lag", &p.MaxLag, asMaxLag),
		bind("proxy.fall_back", &p.FallBack, asBool),
		bind("proxy.spread_tls", &p.SpreadTLS, asBool),
	}
}

func (n *Node) completeProxy() error {
	if p := &n.Proxy; p.Primary != "" || p.Replicas != "" {
		p.Hold, p.MaxClients, p.MaxLag = cmp.Or(p.Hold, 30*time.Second), cmp.Or(p.MaxClients, 1000), cmp.Or(p.MaxLag, 64<<20)
	}
	return nil
}

func asMaxLag(v any) (int64, error) {
	size, err := asSize(v)
	if err == nil && size == 0 {
		err = errors.New(`must be above 0, since every standby of a busy primary lags a little; for no limit, write "1000TB"`)
	}
	return size, err
}

// OnVIP reports whether a host:port is on the virtual IP, which this host may not have now.
func (n Node) OnVIP(address string) bool {
	listen, err := netip.ParseAddrPort(address)
	vip, none := netip.ParsePrefix(n.VIP.Address)
	return err == nil && none == nil && listen.Addr() == vip.Addr()
}
