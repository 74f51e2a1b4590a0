package config

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// VIP is the [vip] table. Both fields are set, or neither, as on a witness.
type VIP struct {
	Address   string // with a prefix length, as in 192.0.2.100/24
	Interface string
}

func (v *VIP) keys() []key {
	return []key{
		bind("vip.address", &v.Address, optional(asVIP)),
		bind("vip.interface", &v.Interface, optional(asInterface)),
	}
}

// defaultPostgresListen is every address where there is a virtual one: a standby
// cannot bind an address that it does not have yet, and does not restart when it is promoted.
func (n *Node) defaultPostgresListen() string {
	if n.VIP.Address != "" {
		return "*"
	}
	return n.Host()
}

func (n *Node) completeVIP() error {
	if (n.VIP.Address == "") != (n.VIP.Interface == "") {
		return blame("must be set together", "vip.address", "vip.interface")
	}
	if n.VIP.Address == "" {
		return nil
	}
	ip := netip.MustParsePrefix(n.VIP.Address).Addr()
	own := [][2]string{{"advertise", n.Advertise}, {"listen", n.Listen}, {"api.listen", n.API.Listen}}
	// The proxy can listen there before the address arrives, but it never does on a witness.
	if n.Witness {
		own = append(own, [2]string{"proxy.primary", n.Proxy.Primary}, [2]string{"proxy.replicas", n.Proxy.Replicas})
	}
	for _, own := range own {
		if host, _, _ := splitAddress(own[1]); host == ip.String() {
			return blame("name the same address, but the virtual IP is only on the primary's host; give it an address that no host has", "vip.address", own[0])
		}
	}
	every := "0.0.0.0"
	if ip.Is6() {
		every = "::"
	}
	hosts := strings.Split(n.Postgres.Listen, ",")
	switch {
	case n.Witness:
		n.VIP = VIP{} // it is never the primary
	case !slices.Contains(hosts, "*") && !slices.Contains(hosts, every):
		return blame(fmt.Sprintf("do not fit: a standby does not have the virtual IP when it starts, so PostgreSQL must listen on every address; "+
			"leave postgres.listen out, or put %q in it", every), "vip.address", "postgres.listen")
	}
	return nil
}

func asVIP(v any) (string, error) {
	s, err := asText(v)
	if err != nil {
		return "", err
	}
	prefix, err := netip.ParsePrefix(s)
	if ip := prefix.Addr(); err != nil || !ip.IsGlobalUnicast() || ip.Is4In6() || namesNetwork(prefix) {
		return "", errors.New(`must be a host's IP address with a prefix length, as in "192.0.2.100/24"`)
	}
	return prefix.String(), nil
}

// namesNetwork is true of a network's own address, and of its broadcast address.
func namesNetwork(p netip.Prefix) bool {
	ip := p.Addr()
	return ip.BitLen()-p.Bits() > 1 && (p == p.Masked() || ip.Is4() && !p.Contains(ip.Next()))
}

func asInterface(v any) (string, error) {
	s, err := asText(v)
	if err == nil && !interfacePattern.MatchString(s) {
		err = errors.New(`must name a network interface, as in "eth0"`)
	}
	return s, err
}
