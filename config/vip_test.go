package config

import (
	"fmt"
	"testing"
)

func withVIP(address, more string) string {
	return fmt.Sprintf("%svip.interface = \"eth0\"\nvip.address = %q\n%s", minimal, address, more)
}

func TestPostgresListensOnTheVIP(t *testing.T) {
	for _, c := range []struct{ address, more, listen string }{
		{"192.0.2.100/24", "", "*"},
		{"192.0.2.100/24", `proxy.replicas = "192.0.2.100:6433"`, "*"},
		{"192.0.2.0/32", `postgres.listen = "0.0.0.0"`, "0.0.0.0"},
		{"2001:db8::100/64", `postgres.listen = "192.0.2.11, ::"`, "192.0.2.11,::"},
	} {
		n, err := Load(writeFile(t, withVIP(c.address, c.more)))
		must(t, err)
		if n.Postgres.Listen != c.listen {
			t.Errorf("%s with %q: PostgreSQL listens on %q, want %q", c.address, c.more, n.Postgres.Listen, c.listen)
		}
	}
}

func TestAVIPThatCannotWorkIsRefused(t *testing.T) {
	for _, c := range []struct{ address, more, want string }{
		{"192.0.2.11/24", "", "vip.address and advertise name the same address"},
		{"192.0.2.100/24", `proxy.primary = "192.0.2.100:6432"` + "\nwitness = true", "vip.address and proxy.primary"},
		{"192.0.2.100/24", `postgres.listen = "192.0.2.11"`, `put "0.0.0.0" in it`},
		{"192.0.2.100/24", `postgres.listen = "192.0.2.11,192.0.2.100"`, "leave postgres.listen out"},
		{"2001:db8::100/64", `postgres.listen = "0.0.0.0"`, `put "::" in it`},
		{"192.0.2.0/24", "", "a host's IP address"},
		{"192.0.2.255/24", "", "a host's IP address"},
		{"127.0.0.2/8", "", "a host's IP address"},
		{"fe80::100/64", "", "a host's IP address"},
		{"::ffff:192.0.2.100/120", "", "a host's IP address"},
	} {
		_, err := Load(writeFile(t, withVIP(c.address, c.more)))
		wantError(t, err, c.want)
	}
}

func TestAWitnessHasNoVIP(t *testing.T) {
	n, err := Load(writeFile(t, withVIP("192.0.2.100/24", "witness = true")))
	must(t, err)
	if n.VIP != (VIP{}) {
		t.Errorf("got %v", n.VIP)
	}
}
