package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const maxPort = 65535

var (
	// The last label must not be a number, so that a mistyped IPv4 address is
	// not taken for a name.
	hostPattern      = regexp.MustCompile(`^([\w-]{1,63}\.)*[\w-]*[A-Za-z][\w-]*\.?$`)
	interfacePattern = regexp.MustCompile(`^[\w.@-]{1,15}$`)
)

// splitAddress splits "host" or "host:port". The port is 0 if there is none.
func splitAddress(s string) (host string, port int, err error) {
	host, digits, err := net.SplitHostPort(s)
	if err != nil {
		if strings.HasPrefix(s, "[") && strings.HasSuffix(s, "]") {
			s = s[1 : len(s)-1]
		}
		return s, 0, nil // no port: all of it is the host, which the caller checks
	}
	p, err := strconv.ParseUint(digits, 10, 16)
	if err != nil || p == 0 {
		return "", 0, fmt.Errorf("must be host or host:port, with a port from 1 to %d", maxPort)
	}
	return host, int(p), nil
}

// canonicalHost checks a host and gives an IP address its usual spelling.
func canonicalHost(host string) (string, error) {
	if ip, err := netip.ParseAddr(host); err == nil && (ip.Zone() == "" || interfacePattern.MatchString(ip.Zone())) {
		return ip.Unmap().String(), nil
	}
	if len(host) > 253 || !hostPattern.MatchString(host) {
		return "", errors.New("must name an IP address or a host, as in 192.0.2.11, 2001:db8::11 or db1.example.com")
	}
	return host, nil
}

// withPort adds port to a valid address that has none.
func withPort(address string, port int) string {
	if portOf(address) != 0 {
		return address
	}
	return net.JoinHostPort(address, strconv.Itoa(port))
}

func portOf(address string) int {
	_, port, _ := splitAddress(address)
	return port
}

// asBindAddress parses "host", "host:port" or ":port". A missing port stays
// missing, since its default may depend on a key further down.
func asBindAddress(v any) (string, error) {
	s, err := asText(v)
	if err != nil {
		return "", err
	}
	host, port, err := splitAddress(s)
	if err != nil {
		return "", err
	}
	if host == "*" || host == "" && port != 0 {
		host = "0.0.0.0"
	}
	if host, err = canonicalHost(host); err != nil || port == 0 {
		return host, err
	}
	return withPort(host, port), nil
}

func asBindAddressWithPort(v any) (string, error) {
	s, err := asBindAddress(v)
	if err == nil && portOf(s) == 0 {
		err = errors.New(`needs a port, as in "192.0.2.11:6432"`)
	}
	return s, err
}

func asAdvertised(v any) (string, error) {
	s, err := asBindAddress(v)
	if err != nil {
		return "", err
	}
	host, _, _ := splitAddress(s)
	if ip := net.ParseIP(host); ip.IsUnspecified() || ip.IsMulticast() {
		return "", errors.New("must be the one address at which peers reach this node; to bind every interface, set listen as well")
	}
	return s, nil
}

func asListenAddresses(v any) (string, error) {
	s, err := asText(v)
	if err != nil {
		return "", err
	}
	var hosts []string
	for item := range strings.SplitSeq(s, ",") {
		host, port, err := splitAddress(strings.TrimSpace(item))
		if err != nil || port != 0 {
			return "", errors.New("takes addresses without a port; the port goes in postgres.port")
		}
		if host != "*" {
			if host, err = canonicalHost(host); err != nil {
				return "", err
			}
		}
		hosts = append(hosts, host)
	}
	return strings.Join(hosts, ","), nil
}

// checkPorts refuses two listeners that would bind the same port.
func (n *Node) checkPorts() error {
	type listener struct {
		key, host string
		port      int
	}
	var all []listener
	add := func(key, address string) {
		if host, port, _ := splitAddress(address); port != 0 {
			all = append(all, listener{key, host, port})
		}
	}
	if n.Listen == n.Advertise {
		add("advertise", n.Listen)
	} else {
		add("listen", n.Listen)
	}
	if !n.Witness {
		for host := range strings.SplitSeq(n.Postgres.Listen, ",") {
			add("postgres.port", withPort(host, n.Postgres.Port))
		}
	}
	add("api.listen", n.API.Listen)
	add("proxy.primary", n.Proxy.Primary)
	add("proxy.replicas", n.Proxy.Replicas)
	for i, b := range all {
		for _, a := range all[:i] {
			if a.key != b.key && a.port == b.port && mayOverlap(a.host, b.host) {
				return blame(fmt.Sprintf("both use port %d; give one of them another", a.port), a.key, b.key)
			}
		}
	}
	return nil
}

// mayOverlap is false only for two different, specific IP addresses: a name or
// a wildcard could stand for the other one.
func mayOverlap(a, b string) bool {
	return a == b || slices.ContainsFunc([]string{a, b}, func(host string) bool {
		ip := net.ParseIP(host)
		return ip == nil || ip.IsUnspecified()
	})
}

// PeerAddress checks the address of a cluster port as an operator types it, and
// returns it as host:port.
func PeerAddress(text string) (string, error) {
	host, port, err := splitAddress(text)
	if err == nil {
		host, err = canonicalHost(host)
	}
	if err != nil {
		return "", err
	}
	return net.JoinHostPort(host, strconv.Itoa(cmp.Or(port, defaultClusterPort))), nil
}
