package vip

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

var (
	broadcastMAC = net.HardwareAddr{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	allNodesMAC  = net.HardwareAddr{0x33, 0x33, 0, 0, 0, 1}
)

// Announce has the neighbours that know the address send to this host from now on.
func (a *Address) Announce() error {
	link, err := a.link()
	if err != nil {
		return err
	}
	mac := link.Attrs().HardwareAddr
	if len(mac) != len(broadcastMAC) {
		return nil // not Ethernet
	}
	if a.packets < 0 {
		// With no protocol it receives nothing. It stays open, since closing one is slow.
		if a.packets, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0); err != nil {
			return fmt.Errorf("announce %s: %w", a, explain(err))
		}
	}
	var packets [][]byte
	protocol, to := uint16(unix.ETH_P_ARP), broadcastMAC
	if a.ip.Is4() {
		// Some devices heed only a request, and some only a reply.
		packets = [][]byte{gratuitousARP(1, a.ip, mac, make([]byte, len(mac))), gratuitousARP(2, a.ip, mac, mac)}
	} else {
		packets, protocol, to = [][]byte{neighbourAdvertisement(a.ip, mac)}, unix.ETH_P_IPV6, allNodesMAC
	}
	target := &unix.SockaddrLinklayer{
		Protocol: binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, protocol)),
		Ifindex:  link.Attrs().Index, Halen: uint8(len(to)),
	}
	copy(target.Addr[:], to)
	for _, packet := range packets {
		if err := unix.Sendto(a.packets, packet, 0, target); err != nil {
			return fmt.Errorf("announce %s on %s: %w", a, a.device, err)
		}
	}
	return nil
}

// gratuitousARP is an ARP packet (RFC 826) whose sender and target are both ip.
func gratuitousARP(operation byte, ip netip.Addr, mac, targetMAC []byte) []byte {
	ethernetAndIPv4 := []byte{0, 1, 8, 0, 6, 4}
	return slices.Concat(ethernetAndIPv4, []byte{0, operation}, mac, ip.AsSlice(), targetMAC, ip.AsSlice())
}

// neighbourAdvertisement is a whole IPv6 packet (RFC 4861, 4.4 and 7.2.6). An
// ICMPv6 socket could not send from an address that the kernel has only just been given.
func neighbourAdvertisement(ip netip.Addr, mac []byte) []byte {
	const advertisement, override, targetLinkAddress, hopLimit = 136, 0x20, 2, 255
	ends := slices.Concat(ip.AsSlice(), netip.IPv6LinkLocalAllNodes().AsSlice())
	message := slices.Concat([]byte{advertisement, 0, 0, 0, override, 0, 0, 0}, ip.AsSlice(), []byte{targetLinkAddress, 1}, mac)
	length := byte(len(message))
	binary.BigEndian.PutUint16(message[2:], checksum(slices.Concat(ends, []byte{0, length, 0, unix.IPPROTO_ICMPV6}, message)))
	return slices.Concat([]byte{6 << 4, 0, 0, 0, 0, length, unix.IPPROTO_ICMPV6, hopLimit}, ends, message)
}

// checksum is that of RFC 1071, over an even number of bytes.
func checksum(data []byte) uint16 {
	var sum uint32
	for word := range slices.Chunk(data, 2) {
		sum += uint32(binary.BigEndian.Uint16(word))
		sum = sum&0xffff + sum>>16
	}
	return ^uint16(sum)
}
