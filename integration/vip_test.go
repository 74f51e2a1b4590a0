package integration

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"golang.org/x/sys/unix"

	"github.com/pgha/pgha/integration/internal/lab"
	"github.com/pgha/pgha/transport/vip"
)

// startWithVIP forms a cluster of two data nodes and a witness, after prepare.
func startWithVIP(t *testing.T, options lab.Options, address func(*lab.Node) netip.Prefix, prepare func(*lab.Cluster)) (*lab.Cluster, *lab.VIP) {
	options.Nodes, options.Witnesses = 2, 1
	options.PostgreSQL = lab.Table{"pg_hba": []string{"host all postgres samenet trust"}}
	options.Tables = func(n *lab.Node) map[string]lab.Table {
		return map[string]lab.Table{"vip": {"address": address(n).String(), "interface": "eth0"}}
	}
	c := lab.New(t, options)
	watcher := c.WatchVIP(address(c.Nodes[0]))
	prepare(c)
	c.FormFromCopy()
	return c, watcher
}

func connectTo(ctx context.Context, address netip.Addr) (*pgconn.PgConn, error) {
	return pgconn.Connect(ctx, fmt.Sprintf("host=%s port=%d user=postgres sslmode=disable", address, lab.PostgresPort))
}

// writeThrough starts a client that knows only the virtual IP, and reconnects.
// The function that it returns waits until the client writes on that host.
func writeThrough(t *testing.T, c *lab.Cluster, v *lab.VIP) (reaches func(*lab.Node)) {
	createNotes(c.WaitHealthy())
	var last atomic.Int64
	var conn *pgconn.PgConn
	write := func(ctx context.Context, id int64) (err error) {
		ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
		if conn == nil || conn.IsClosed() {
			if conn, err = connectTo(ctx, v.Addr); err != nil {
				return err
			}
		}
		_, err = conn.Exec(ctx, fmt.Sprintf("INSERT INTO notes VALUES ('%d')", id)).ReadAll()
		return err
	}
	var writer sync.WaitGroup
	writer.Go(func() {
		for id := int64(1); t.Context().Err() == nil; id++ {
			err := write(t.Context(), id)
			if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.Code == "25006" {
				t.Errorf("the virtual IP led to a standby: %v", err)
			} else if err == nil {
				last.Store(id)
			}
			time.Sleep(100 * time.Millisecond)
		}
		if conn != nil {
			_ = conn.Close(t.Context())
		}
	})
	t.Cleanup(writer.Wait)
	return func(n *lab.Node) {
		t.Helper()
		v.WaitOn(n)
		v.WaitNeighbour(n)
		n.WaitSQL(fmt.Sprintf("SELECT count(*) > 0 FROM notes WHERE nullif(note, 'shared')::int > %d AND NOT pg_is_in_recovery()", last.Load()+1))
	}
}

var capabilitySets = regexp.MustCompile(`Cap(Inh|Prm|Eff|Amb):\s*([0-9a-f]+)`)

// checkOnlyAgentIsCapable looks at every thread on the host.
func checkOnlyAgentIsCapable(t *testing.T, n *lab.Node) {
	t.Helper()
	agent, postmaster, guard := n.AgentPID(), n.PostmasterPID(), n.GuardPID()
	seen := map[int]bool{}
	for _, pid := range n.Processes() {
		for _, path := range glob(t, fmt.Sprintf("/proc/%d/task/*/status", pid)) {
			status, _ := os.ReadFile(path) // The thread may have ended.
			// A passing child may not have finished its exec. What it inherits shows in the agent's threads.
			if pid != guard && strings.Contains(string(status), fmt.Sprintf("PPid:\t%d\n", agent)) {
				continue
			}
			for _, set := range capabilitySets.FindAllStringSubmatch(string(status), -1) {
				seen[pid] = true
				bits, _ := strconv.ParseUint(set[2], 16, 64)
				if wanted := pid == agent && (set[1] == "Prm" || set[1] == "Eff"); (bits != 0) != wanted {
					t.Errorf("%s: %s", path, set[0])
				}
			}
		}
	}
	if !seen[agent] || !seen[postmaster] || !seen[guard] {
		t.Errorf("looked only at %v", seen)
	}
}

func TestVirtualIPFollowsThePrimary(t *testing.T) {
	t.Parallel()
	c, v := startWithVIP(t, lab.Options{Capabilities: lab.NetCapabilities}, (*lab.Node).SpareIPv4, func(c *lab.Cluster) {
		t.Log("a node in no cluster removes what an earlier agent left")
		n := c.Nodes[1]
		n.IP(fmt.Sprintf("addr add %s/32 dev eth0 valid_lft 86400 preferred_lft 0", n.SpareIPv4().Addr()))
		n.StartAgent()
		c.Eventually("the address is gone", func() error {
			if a := n.Address(n.SpareIPv4().Addr()); a != nil {
				return fmt.Errorf("it is %#v", a)
			}
			return nil
		})
		stopAgent(t, n)
	})
	reaches := writeThrough(t, c, v)
	primary := c.WaitHealthy()
	other := func() *lab.Node { return c.Except(primary)[0] }
	reaches(primary)
	checkOnlyAgentIsCapable(t, primary)

	primary.Pgha("switchover", "--yes").Succeeds()
	primary = other()
	reaches(primary)

	t.Log("only the kernel can take the address from a stopped agent")
	primary = c.WaitHealthy()
	primary.Signal(syscall.SIGSTOP, primary.AgentPID())
	reaches(other())
	primary.Signal(syscall.SIGKILL, primary.AgentPID())
	primary.WaitAgentExit()
	primary.StartAgent()

	primary = c.WaitHealthy()
	c.Partition(primary)
	reaches(other())
	c.Heal()

	primary = c.WaitHealthy()
	primary.PowerOff()
	reaches(other())
	if v.Arrivals() < 6 {
		t.Errorf("the watcher saw the address arrive only %d times", v.Arrivals())
	}
}

// grantByFile gives the host's own copy of pgha file capabilities.
func grantByFile(t *testing.T, n *lab.Node) {
	const revision2Effective, permitted = "\x01\x00\x00\x02", "\x00\x30\x00\x00"
	n.ReplaceBinary()
	must(t, unix.Setxattr(n.Binary, "security.capability", []byte(revision2Effective+permitted+strings.Repeat("\x00", 12)), 0))
}

func TestVirtualIPv6WithFileCapabilities(t *testing.T) {
	t.Parallel()
	c, v := startWithVIP(t, lab.Options{}, (*lab.Node).SpareIPv6, func(c *lab.Cluster) {
		c.AddIPv6()
		grantByFile(t, c.Nodes[0])
		grantByFile(t, c.Nodes[1])
	})
	reaches := writeThrough(t, c, v)
	primary := c.WaitHealthy()
	other := func() *lab.Node { return c.Except(primary)[0] }
	reaches(primary)
	checkOnlyAgentIsCapable(t, primary)

	t.Log("an upgrade keeps them, though the new file has none")
	standby := other()
	standby.ReplaceBinary()
	standby.Signal(syscall.SIGUSR2, standby.AgentPID())
	standby.WaitLogged("msg=running", 2)
	grantByFile(t, standby)
	primary = c.WaitHealthy()
	primary.Pgha("switchover", "--yes").Succeeds()
	reaches(other())

	t.Log("the kernel fences the server, and takes the address")
	primary = c.WaitHealthy()
	killAgentAndGuard(primary)
	primary.WaitNoProcesses()
	reaches(other())
	primary.StartAgent()

	t.Log("an agent that was away at the resume removes the address of the pause")
	primary = c.WaitHealthy()
	v.WaitOn(primary)
	primary.Pgha("pause").Succeeds()
	killAgentAndGuard(primary)
	other().Pgha("resume").Succeeds()
	primary.StartAgent()
	primary = c.WaitHealthy()
	reaches(primary)

	primary.PowerOff()
	reaches(other())
}

func TestVirtualIPThroughMaintenance(t *testing.T) {
	t.Parallel()
	// With this lease, neither a slow restart nor a link that is down costs the role.
	c, v := startWithVIP(t, lab.Options{TTL: 2 * time.Minute}, (*lab.Node).SpareIPv4, func(c *lab.Cluster) {
		c.Nodes[0].Pgha("config", "check").Fails("lacks CAP_NET_ADMIN and CAP_NET_RAW", "AmbientCapabilities=")
		c.Nodes[0].Capabilities = lab.NetCapabilities
		c.Nodes[0].Pgha("config", "check").Succeeds("virtual IP")
	})
	n1, n2, _ := trio(c)
	restart := func(n *lab.Node) {
		n.Signal(syscall.SIGKILL, n.AgentPID())
		n.WaitAgentExit()
		n.StartAgent()
	}
	waitLifetime := func(what string, ok func(seconds int) bool) {
		c.Eventually(what, func() error {
			if a := n1.Address(v.Addr); a == nil || !ok(a.ValidLft) {
				return fmt.Errorf("it is %#v", a)
			}
			return nil
		})
	}
	v.WaitOn(n1)
	n1.WaitStatus("n2 is said to lack capabilities", func(s lab.Status) bool { return s.Warns("n2: virtual IP", "lacks CAP_NET_ADMIN") })
	n2.Capabilities = lab.NetCapabilities
	restart(n2)
	conn, err := connectTo(t.Context(), v.Addr)
	must(t, err)
	defer conn.Close(context.Background())
	stillConnected := func() {
		t.Helper()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		_, err := conn.Exec(ctx, "SELECT 1").ReadAll()
		must(t, err)
	}

	t.Log("a restarted agent carries on, and an upgraded one keeps its capabilities")
	n1.WaitLogged(`"has the virtual IP"`, 1)
	restart(n1)
	n1.WaitLogged(`"has the virtual IP"`, 2)
	n1.ReplaceBinary()
	n1.Signal(syscall.SIGUSR2, n1.AgentPID())
	n1.WaitLogged(`"has the virtual IP"`, 3)
	checkOnlyAgentIsCapable(t, n1)
	stillConnected()

	t.Log("in pause the address outlasts the agent")
	n1.Pgha("pause").Succeeds()
	stopAgent(t, n1)
	if a := n1.Address(v.Addr); a == nil || a.ValidLft < 365*24*3600 {
		t.Fatalf("in pause, the address is %#v", a)
	}
	stillConnected()
	n1.StartAgent()
	c.WaitHealthy()
	n1.Pgha("resume").Succeeds()
	waitLifetime("the lifetime is short again", func(seconds int) bool { return seconds <= 10 })
	stillConnected()
	expect(t, "times that the address was added", v.Arrivals(), 1)

	t.Log("it comes back after the interface, and after a removal by hand")
	n1.IP("link set eth0 down")
	n1.WaitStatus("the link is said to be down", func(s lab.Status) bool { return s.Warns("n1: virtual IP", "eth0 is down") })
	n1.IP("link set eth0 up", fmt.Sprintf("addr del %s/32 dev eth0", v.Addr))
	v.WaitOn(n1)
	stillConnected()

	t.Log("a primary that leaves takes it off first")
	c.WaitHealthy()
	n1.Pgha("leave", "--yes").Succeeds()
	v.WaitOn(n2)
	v.WaitNeighbour(n2)
}

func TestVirtualIPOnTheInterface(t *testing.T) {
	t.Parallel()
	c := lab.New(t, lab.Options{Nodes: 1})
	c.AddIPv6()
	n := c.Nodes[0]
	for own, prefix := range map[string]netip.Prefix{n.Addr: n.SpareIPv4(), n.Addr6(): n.SpareIPv6()} {
		address, err := vip.New(prefix.String(), "eth0")
		must(t, err)
		set := func(lifetime time.Duration) {
			n.Inside(func() error { return address.Set(func() time.Duration { return lifetime }) })
		}
		look := func() (sight vip.Sight) {
			n.Inside(func() (err error) { sight, err = address.Look(); return err })
			return sight
		}
		set(time.Second - 1)
		expect(t, "after no lifetime", look(), vip.Sight{})

		set(time.Hour)
		expect(t, "it is ours, with its lifetime", look().Left > time.Hour/2, true)
		n.Inside(func() error {
			// Connecting over UDP sends nothing. The longest match would choose the virtual IP.
			conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(prefix.Addr().Next(), 9)))
			if err != nil {
				return err
			}
			expect(t, "source of a connection", conn.LocalAddr().(*net.UDPAddr).IP.String(), own)
			return conn.Close()
		})

		// The host's own address comes second, as after a restart of its network.
		ownPrefix := fmt.Sprintf("%s/%d dev eth0", own, prefix.Bits())
		n.IP("addr del " + ownPrefix)
		n.Inside(func() error {
			expect(t, "usable with no address in its network", address.Usable() == nil, false)
			return nil
		})
		n.IP("addr add " + ownPrefix)
		n.Inside(address.Remove)
		expect(t, "after a removal", look(), vip.Sight{})
		expect(t, "the host has its own address", n.Address(netip.MustParseAddr(own)) != nil, true)

		set(time.Second)
		c.Eventually("the kernel removes it", func() error {
			if sight := look(); sight.Left != 0 {
				return fmt.Errorf("%s are left", sight.Left)
			}
			return nil
		})

		n.IP("addr add " + prefix.String() + " dev eth0")
		n.Inside(address.Remove)
		if sight := look(); sight.Left != 0 || !strings.Contains(fmt.Sprint(sight.Foreign), "ip address del "+prefix.String()+" dev eth0") {
			t.Errorf("the operator's address: %+v", sight)
		}
	}
}
