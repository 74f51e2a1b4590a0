package config

import (
	"errors"
	"net/netip"
)

// VIP is the [vip] table. Both fields are set, or neither.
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

func (n *Node) completeVIP() error {
	if (n.VIP.Address == "") != (n.VIP.Interface == "") {
		return blame("must be set together", "vip.address", "vip.interface")
	}
	return nil
}

func asVIP(v any) (string, error) {
	s, err := asText(v)
	if err != nil {
		return "", err
	}
	prefix, err := netip.ParsePrefix(s)
	if err != nil || prefix.Addr().IsUnspecified() || prefix.Addr().IsMulticast() {
		return "", errors.New(`must be a host's IP address with a prefix length, as in "192.0.2.100/24"`)
	}
	return prefix.String(), nil
}

func asInterface(v any) (string, error) {
	s, err := asText(v)
	if err == nil && !interfacePattern.MatchString(s) {
		err = errors.New(`must name a network interface, as in "eth0"`)
	}
	return s, err
}
