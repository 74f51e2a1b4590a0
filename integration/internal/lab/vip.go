package lab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// NetCapabilities are what a virtual IP needs.
var NetCapabilities = []uintptr{unix.CAP_NET_ADMIN, unix.CAP_NET_RAW}

// spareIndex is a place in each subnet that no host has.
const spareIndex = 100

func (w network) addr6(index int) string { return fmt.Sprintf("fd00:%x::%x", w.id, index) }

// SpareIPv4 is a free address of the host's network.
func (n *Node) SpareIPv4() netip.Prefix {
	return netip.MustParsePrefix(n.c.network.addr(spareIndex) + "/24")
}

// SpareIPv6 is a free address of the network that AddIPv6 makes.
func (n *Node) SpareIPv6() netip.Prefix {
	return netip.MustParsePrefix(n.c.network.addr6(spareIndex) + "/64")
}

// Addr6 is the address that AddIPv6 gives the host.
func (n *Node) Addr6() string { return n.c.network.addr6(n.index) }

// AddIPv6 gives the test and the hosts, until they reboot, an IPv6 address each.
func (c *Cluster) AddIPv6() {
	c.t.Helper()
	must(c.t, ip(fmt.Sprintf("addr add %s/64 dev %s nodad", c.network.addr6(clientIndex), c.network.name())))
	for _, n := range c.Nodes {
		n.IP("addr add " + n.Addr6() + "/64 dev eth0 nodad")
	}
}

// IP runs commands of ip(8) on the host.
func (n *Node) IP(commands ...string) {
	n.c.t.Helper()
	n.Inside(func() error { return ip(commands...) })
}

// Inside runs f as root in the host's network.
func (n *Node) Inside(f func() error) {
	n.c.t.Helper()
	n.requireOn()
	must(n.c.t, n.ns.do(f))
}

// Address returns the host's entry for an address, or nil.
func (n *Node) Address(address netip.Addr) *netlink.Addr {
	n.c.t.Helper()
	var all []netlink.Addr
	n.Inside(func() error {
		return retry(func() (err error) {
			all, err = netlink.AddrList(nil, netlink.FAMILY_ALL)
			return err
		})
	})
	if i := slices.IndexFunc(all, func(a netlink.Addr) bool { return a.IP.Equal(address.AsSlice()) }); i >= 0 {
		return &all[i]
	}
	return nil
}

// A VIP watches one address on all hosts, and fails the test if it is ever on two.
//
// One socket gets the kernel's notices from every namespace, so they are in the
// order in which things happened.
type VIP struct {
	Addr netip.Addr

	c  *Cluster
	mu sync.Mutex
	// hosts holds the ids of the namespaces that have the address.
	hosts    map[uint32]bool
	arrivals int
}

// WatchVIP must be called before any host has the address.
func (c *Cluster) WatchVIP(address netip.Prefix) *VIP {
	c.t.Helper()
	v := &VIP{Addr: address.Addr(), c: c, hosts: map[uint32]bool{}}
	// The test's clients then learn of a move only if it is announced.
	for _, family := range []string{"ipv4", "ipv6"} {
		must(c.t, os.WriteFile(fmt.Sprintf("/proc/sys/net/%s/neigh/%s/base_reachable_time_ms", family, c.network.name()), []byte("3600000"), 0))
	}
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	must(c.t, err)
	socket := os.NewFile(uintptr(fd), "netlink")
	raw, err := socket.SyscallConn()
	must(c.t, errors.Join(err,
		unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_LISTEN_ALL_NSID, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20),
		unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR})))
	var reader sync.WaitGroup
	reader.Go(func() { _ = raw.Read(v.drain) }) // It ends when the socket is closed.
	c.t.Cleanup(func() {
		_ = socket.Close()
		reader.Wait()
	})
	return v
}

func (v *VIP) drain(fd uintptr) (done bool) {
	data, control := make([]byte, 1<<12), make([]byte, 64)
	for {
		n, controlLen, _, _, err := unix.Recvmsg(int(fd), data, control, 0)
		if errors.Is(err, unix.EAGAIN) {
			return false
		} else if err != nil {
			v.c.t.Errorf("watch %s: %v", v.Addr, err)
			return true
		}
		origin, _ := unix.ParseSocketControlMessage(control[:controlLen])
		messages, _ := syscall.ParseNetlinkMessage(data[:n])
		for _, m := range messages {
			attributes, _ := syscall.ParseNetlinkRouteAttr(&m)
			if len(origin) == 1 && slices.ContainsFunc(attributes, func(a syscall.NetlinkRouteAttr) bool {
				return a.Attr.Type == unix.IFA_ADDRESS && slices.Equal(a.Value, v.Addr.AsSlice())
			}) {
				v.note(binary.NativeEndian.Uint32(origin[0].Data), m.Header.Type == unix.RTM_NEWADDR)
			}
		}
	}
}

func (v *VIP) note(host uint32, has bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	switch {
	case !has:
		delete(v.hosts, host)
	case !v.hosts[host]:
		v.hosts[host] = true
		if v.arrivals++; len(v.hosts) > 1 {
			v.c.t.Errorf("%s is on %d hosts at once", v.Addr, len(v.hosts))
		}
	}
}

// Arrivals counts how often the address has come to a host that did not have it.
func (v *VIP) Arrivals() int {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.arrivals
}

// WaitOn waits until the host has the address, and the watcher knows of one that does.
func (v *VIP) WaitOn(n *Node) {
	v.c.t.Helper()
	v.c.Eventually(fmt.Sprintf("%s has %s", n, v.Addr), func() error {
		has := n.Address(v.Addr) != nil
		v.mu.Lock()
		defer v.mu.Unlock()
		if !has || len(v.hosts) == 0 {
			return fmt.Errorf("it has it: %t; the watcher knows of %d hosts that do", has, len(v.hosts))
		}
		return nil
	})
}

// WaitNeighbour waits until the test's clients send to that host.
func (v *VIP) WaitNeighbour(n *Node) {
	v.c.t.Helper()
	v.c.Eventually(fmt.Sprintf("the client finds %s at %s", v.Addr, n), func() error {
		all, err := netlink.NeighList(0, netlink.FAMILY_ALL)
		var found net.HardwareAddr
		for _, neighbour := range all {
			if neighbour.IP.Equal(v.Addr.AsSlice()) {
				found = neighbour.HardwareAddr
			}
		}
		if found.String() != v.c.network.mac(n.index) {
			return errors.Join(err, fmt.Errorf("its entry says %q", found))
		}
		return nil
	})
}

// FormFromCopy does what Formed does, for hosts from New that the test has prepared.
func (c *Cluster) FormFromCopy() {
	c.t.Helper()
	c.Nodes[0].copyTemplate()
	c.Form(c.Nodes...)
}
