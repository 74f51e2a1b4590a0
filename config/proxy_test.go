package config

import (
	"net/netip"
	"strings"
	"testing"
	"time"
)

func TestProxyTable(t *testing.T) {
	n, err := Load(writeFile(t, minimal+`proxy = {replicas = "[2001:db8::100]:6433", hold = "1min", max_clients = 5, max_lag = "1kB", fall_back = true, spread_tls = true}`))
	want := Proxy{Replicas: "[2001:db8::100]:6433", Hold: time.Minute, MaxClients: 5, MaxLag: 1024, FallBack: true, SpreadTLS: true}
	if err != nil || n.Proxy != want {
		t.Fatalf("got %+v, %v", n.Proxy, err)
	}
	before := n.OnVIP(n.Proxy.Replicas)
	if n.VIP.Address = "2001:db8::100/64"; before || !n.OnVIP(n.Proxy.Replicas) || n.OnVIP("[2001:db8::11]:6433") {
		t.Error("OnVIP is not true of just the virtual IP")
	}
	for _, key := range []string{"proxy.hold", "proxy.max_clients", "proxy.max_lag"} {
		if _, err := Load(writeFile(t, minimal+key+" = 0")); err == nil || !strings.Contains(err.Error(), key) {
			t.Errorf("%s = 0: got %v", key, err)
		}
	}
}

func TestTrustsFindsTheEntryThatAProxyWouldOpenToAll(t *testing.T) {
	for line, want := range map[string]int{
		"host all all 192.0.2.0/24 trust":               2,
		"hostssl app app 192.0.2.11/32 ident # comment": 2,
		"host all all 192.0.2.0 255.255.255.0 trust":    2,
		"host replication all samenet trust":            2,
		"host all all all trust":                        2,
		"host all all 192.0.2.0 255.255.255.248 trust":  0,
		"host all all 192.0.2.0/24 scram-sha-256":       0,
		"host all all 127.0.0.1/32 trust":               0,
		"host all all ::/0 trust":                       0,
		"local all all trust":                           0,
		"host all":                                      0,
	} {
		s := Settings{HBA: []string{"host all trust all md5", line}}
		if got := s.Trusts(netip.MustParseAddr("192.0.2.11")); got != want {
			t.Errorf("%s: got %d, want %d", line, got, want)
		}
	}
}
