// Package vip puts a virtual IP on a network interface for a time, and tells
// the neighbours. When and for how long is the caller's decision.
package vip

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Address is one virtual IP on this host. Its methods must not run at the same time.
type Address struct {
	network netip.Prefix
	ip      netip.Addr
	device  string
	// packets is the socket for announcements, or -1 before the first.
	packets int
}

// New takes an address with a prefix length, and the name of an interface.
func New(address, device string) (*Address, error) {
	prefix, err := netip.ParsePrefix(address)
	return &Address{network: prefix.Masked(), ip: prefix.Addr(), device: device, packets: -1}, err
}

func (a *Address) String() string { return a.ip.String() }

// Close leaves the address as it is.
func (a *Address) Close() {
	if a.packets >= 0 {
		_ = unix.Close(a.packets)
	}
}

// Sight is what the host has of the address.
type Sight struct {
	// Left is the lifetime that remains of what Set added, and 0 if that is gone.
	Left time.Duration
	// Foreign is set if something else has added the address. It says how to undo that.
	Foreign error
}

// Look searches every interface, since the node file may have named another before.
func (a *Address) Look() (sight Sight, err error) {
	found, err := a.copies()
	for _, addr := range found {
		if ours(addr) {
			sight.Left = max(sight.Left, time.Duration(addr.ValidLft)*time.Second, time.Second)
			continue
		}
		device := a.device
		if link, err := netlink.LinkByIndex(addr.LinkIndex); err == nil {
			device = link.Attrs().Name
		}
		sight.Foreign = fmt.Errorf("something else than pgha has put %s on this host: choose another vip.address, "+
			"or take it out of the host's configuration and run `ip address del %s dev %s`", a, addr.IPNet, device)
	}
	return sight, err
}

// ours knows an address by the marks that Set gives it.
func ours(addr netlink.Addr) bool {
	ones, bits := addr.Mask.Size()
	return ones == bits && addr.Flags&(unix.IFA_F_DEPRECATED|unix.IFA_F_PERMANENT) == unix.IFA_F_DEPRECATED
}

func (a *Address) copies() ([]netlink.Addr, error) {
	all, err := a.list(nil)
	return slices.DeleteFunc(all, func(addr netlink.Addr) bool { return ipOf(addr) != a.ip }), err
}

// list returns the addresses of this one's family, on a link or with nil on all.
func (a *Address) list(link netlink.Link) (all []netlink.Addr, err error) {
	family := netlink.FAMILY_V4
	if a.ip.Is6() {
		family = netlink.FAMILY_V6
	}
	for range 5 {
		if all, err = netlink.AddrList(link, family); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	if err != nil {
		return nil, fmt.Errorf("list the host's addresses: %w", err)
	}
	return all, nil
}

func ipOf(addr netlink.Addr) netip.Addr {
	ip, _ := netip.AddrFromSlice(addr.IP)
	return ip.Unmap()
}

func (a *Address) link() (netlink.Link, error) {
	link, err := netlink.LinkByName(a.device)
	if _, missing := errors.AsType[netlink.LinkNotFoundError](err); missing {
		return nil, fmt.Errorf("this host has no interface %s: set vip.interface to one that `ip link` lists", a.device)
	} else if err != nil {
		return nil, fmt.Errorf("look up %s: %w", a.device, err)
	}
	return link, nil
}

func (a *Address) checkUp(link netlink.Link) error {
	if link.Attrs().RawFlags&unix.IFF_RUNNING == 0 {
		return fmt.Errorf("%s is down: check its cable, or run `ip link set %[1]s up`", a.device)
	}
	return nil
}

// Set adds or renews the address. It asks for the lifetime at the last moment,
// and does nothing if that is under a second.
//
// The address goes on as a network of its own, and deprecated. So it brings no
// route, is not chosen as the source of a connection, and never has secondary
// addresses that the kernel would remove with it.
func (a *Address) Set(lifetime func() time.Duration) error {
	link, err := a.link()
	if err != nil {
		return err
	}
	addr := &netlink.Addr{IPNet: &net.IPNet{IP: a.ip.AsSlice(), Mask: net.CIDRMask(a.ip.BitLen(), a.ip.BitLen())}}
	if a.ip.Is6() {
		addr.Flags = unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE
	}
	if addr.ValidLft = int(lifetime() / time.Second); addr.ValidLft < 1 {
		return nil
	}
	if err := netlink.AddrReplace(link, addr); err != nil {
		return fmt.Errorf("add %s to %s: %w", a, a.device, explain(err))
	}
	return nil
}

// Remove takes away what Set added. The kernel has confirmed that when it returns nil.
func (a *Address) Remove() error {
	found, err := a.copies()
	for _, addr := range found {
		if !ours(addr) {
			continue
		}
		err := netlink.AddrDel(nil, &netlink.Addr{IPNet: addr.IPNet, LinkIndex: addr.LinkIndex})
		if err != nil && !errors.Is(err, unix.EADDRNOTAVAIL) && !errors.Is(err, unix.ENODEV) {
			return fmt.Errorf("remove %s: %w", a, explain(err))
		}
	}
	return err
}

// Usable says why the address would be of no use on this host, if it would not.
func (a *Address) Usable() error {
	link, err := a.link()
	if err != nil {
		return err
	}
	if err := a.checkUp(link); err != nil || a.network.IsSingleIP() {
		return err
	}
	all, err := a.list(link)
	if err != nil || slices.ContainsFunc(all, func(addr netlink.Addr) bool { return ipOf(addr) != a.ip && a.network.Contains(ipOf(addr)) }) {
		return err
	}
	return fmt.Errorf("%s has no address in %s: correct [vip], or write %s/%d if the host's routes reach the clients", a.device, a.network, a, a.ip.BitLen())
}
