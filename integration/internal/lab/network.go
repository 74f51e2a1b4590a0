package lab

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"time"
)

// The ports that every host uses.
const (
	ClusterPort  = 7432
	PostgresPort = 5432
)

// clientIndex is the test's own place in each subnet.
const clientIndex = 254

// A network is a bridge with a subnet. Faults are rules on frames that the
// bridge forwards: they are silent, survive a host's reboot, and never affect
// the test's clients, which sit on the bridge itself.
type network struct {
	id int
}

func (w network) name() string          { return fmt.Sprintf("lab%d", w.id) }
func (w network) port(index int) string { return fmt.Sprintf("lab%dh%d", w.id, index) }
func (w network) addr(index int) string { return fmt.Sprintf("10.%d.%d.%d", w.id>>8, w.id&0xff, index) }

// mac is fixed, so that neighbours' ARP entries stay valid across a reboot.
func (w network) mac(index int) string {
	return fmt.Sprintf("02:00:00:%02x:%02x:%02x", w.id>>8, w.id&0xff, index)
}

func (w network) create() error {
	if err := ip(
		"link add "+w.name()+" address "+w.mac(clientIndex)+" up type bridge",
		"addr add "+w.addr(clientIndex)+"/24 dev "+w.name(),
	); err != nil {
		return err
	}
	return system("nft", "add table bridge "+w.name()+" { chain faults { type filter hook forward priority 0; }; }")
}

func (w network) destroy() error {
	if err := ip("link del " + w.name()); err != nil {
		return err
	}
	return system("nft", "delete table bridge "+w.name())
}

func (w network) plug(index int, ns *namespace, delay time.Duration) error {
	var err error
	if delay == 0 {
		err = ip(fmt.Sprintf("link add %s type veth peer name eth0 address %s netns %s", w.port(index), w.mac(index), ns.path()))
	} else if err = slowLink(w.port(index), ns, delay); err == nil {
		err = ns.do(func() error { return ip("link set eth0 address " + w.mac(index)) })
	}
	if err != nil {
		return err
	}
	if err := ip("link set " + w.port(index) + " master " + w.name() + " up"); err != nil {
		return err
	}
	return ns.do(func() error {
		return ip("link set lo up", "addr add "+w.addr(index)+"/24 dev eth0", "link set eth0 up")
	})
}

// onLinks runs an ip command, with %s for the link, on the hosts' links in one go.
func (w network) onLinks(nodes []*Node, command string) error {
	var commands []string
	for _, n := range nodes {
		commands = append(commands, fmt.Sprintf(command, w.port(n.index)))
	}
	return ip(commands...)
}

// drop discards the packets between two groups of hosts that meet any of the matches.
func (w network) drop(a, b []*Node, matches ...string) error {
	var rules []string
	for _, match := range matches {
		for _, way := range [][2][]*Node{{a, b}, {b, a}} {
			rules = append(rules, w.dropRule(way[0], way[1], match))
		}
	}
	return system("nft", strings.Join(rules, "; "))
}

func (w network) dropRule(from, to []*Node, match string) string {
	return fmt.Sprintf("add rule bridge %s faults ip saddr %s ip daddr %s %s drop", w.name(), addressSet(from), addressSet(to), match)
}

func addressSet(nodes []*Node) string {
	var addrs []string
	for _, n := range nodes {
		addrs = append(addrs, n.Addr)
	}
	return "{ " + strings.Join(addrs, ", ") + " }"
}

// Partition cuts the given hosts off from all the others.
func (c *Cluster) Partition(side ...*Node) {
	c.t.Helper()
	c.t.Logf("partition %v", side)
	must(c.t, c.network.drop(side, c.Except(side...), ""))
}

// DropOneWay discards all that some hosts send to others. The way back stays open.
func (c *Cluster) DropOneWay(from, to []*Node) {
	c.t.Helper()
	c.t.Logf("drop packets from %v to %v", from, to)
	must(c.t, system("nft", c.network.dropRule(from, to, "")))
}

// Blackout drops every packet between the given hosts and any other. The kernel
// ends it, so that it lasts no longer on a busy machine. It returns when it is over.
func (c *Cluster) Blackout(d time.Duration, nodes ...*Node) {
	c.t.Helper()
	c.t.Logf("black out %v for %s", nodes, d)
	must(c.t, system("nft", fmt.Sprintf(
		"add set bridge %[1]s dark { type ipv4_addr; timeout %[2]dms; }; add element bridge %[1]s dark %[3]s; "+
			"add rule bridge %[1]s faults ip saddr @dark drop; add rule bridge %[1]s faults ip daddr @dark drop",
		c.network.name(), d.Milliseconds(), addressSet(nodes))))
	time.Sleep(d)
	must(c.t, system("nft", fmt.Sprintf("flush chain bridge %[1]s faults; delete set bridge %[1]s dark", c.network.name())))
}

// LosePackets discards that share of the packets between hosts, at random.
func (c *Cluster) LosePackets(percent int) {
	c.t.Helper()
	c.t.Logf("lose %d%% of the packets", percent)
	must(c.t, system("nft", c.network.dropRule(c.Nodes, c.Nodes, fmt.Sprintf("numgen random mod 100 < %d", percent))))
}

// BlockPort drops one port's TCP and UDP traffic, in both directions, between
// a host and the given peers: by default, all the others.
func (c *Cluster) BlockPort(port int, n *Node, peers ...*Node) {
	c.t.Helper()
	if len(peers) == 0 {
		peers = c.Except(n)
	}
	c.t.Logf("block port %d between %s and %v", port, n, peers)
	match := fmt.Sprintf("meta l4proto { tcp, udp } th %%s %d", port)
	must(c.t, c.network.drop([]*Node{n}, peers, fmt.Sprintf(match, "sport"), fmt.Sprintf(match, "dport")))
}

// BlockRaft drops the cluster port's TCP traffic between a host and all the
// others. Gossip, and with it the lease, still gets through over UDP.
func (c *Cluster) BlockRaft(n *Node) {
	c.t.Helper()
	c.t.Logf("block Raft on %s", n)
	must(c.t, c.network.drop([]*Node{n}, c.Except(n),
		fmt.Sprintf("tcp sport %d", ClusterPort), fmt.Sprintf("tcp dport %d", ClusterPort)))
}

// Throttle slows what PostgreSQL sends between a host and the others, so that
// a clone lasts long enough to be interrupted.
func (c *Cluster) Throttle(n *Node) {
	c.t.Helper()
	c.t.Logf("throttle %s", n)
	match := fmt.Sprintf("tcp sport %d limit rate over 1 mbytes/second", PostgresPort)
	must(c.t, c.network.drop([]*Node{n}, c.Except(n), match))
}

// Heal ends every partition, block and throttle.
func (c *Cluster) Heal() {
	c.t.Helper()
	c.t.Log("heal the network")
	must(c.t, system("nft", "flush chain bridge "+c.network.name()+" faults"))
}

// Except returns the cluster's hosts without the given ones.
func (c *Cluster) Except(nodes ...*Node) []*Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool { return slices.Contains(nodes, n) })
}

// ip runs the commands in one process.
func ip(commands ...string) error {
	cmd := exec.Command("ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("ip %q: %w: %s", commands, err, out)
	}
	return nil
}
