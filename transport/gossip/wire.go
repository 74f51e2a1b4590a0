package gossip

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/pgha/pgha/transport"
)

const (
	// maxPacket is the most that UDP carries. A report is far smaller, until
	// JSON has escaped an unlucky text in it.
	maxPacket = 64 << 10
	// strangersShare is how many packets may wait before those from an unknown
	// address are dropped unread. An ack that queues behind junk comes too late.
	strangersShare = 32
)

// wire is memberlist's transport: packets over UDP, which memberlist encrypts,
// and streams over the TLS side of the cluster port.
type wire struct {
	ctx     context.Context
	port    *transport.Port
	self    netip.AddrPort
	udp     *net.UDPConn
	packets chan *memberlist.Packet
	streams chan net.Conn
}

func newWire(ctx context.Context, cfg Config, self netip.AddrPort, known func(netip.Addr) bool) (*wire, error) {
	udp, err := net.ListenPacket("udp", cfg.Listen)
	if err != nil {
		return nil, err
	}
	w := &wire{ctx, cfg.Port, self, udp.(*net.UDPConn), make(chan *memberlist.Packet, 2*strangersShare), make(chan net.Conn)}
	cfg.Port.Handle(transport.Gossip, func(conn net.Conn) {
		select {
		case w.streams <- conn:
		case <-ctx.Done():
			_ = conn.Close()
		}
	})
	go w.read(known)
	return w, nil
}

func (w *wire) read(known func(netip.Addr) bool) {
	buffer := make([]byte, maxPacket)
	for {
		n, from, err := w.udp.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil || n == 0 || len(w.packets) >= strangersShare && !known(from.Addr().Unmap()) {
			continue
		}
		select {
		case w.packets <- &memberlist.Packet{Buf: bytes.Clone(buffer[:n]), From: net.UDPAddrFromAddrPort(from), Timestamp: time.Now()}:
		case <-w.ctx.Done():
			return
		}
	}
}

// WriteTo drops what cannot be sent at once, as the network might. With an
// error, memberlist would give up its probe and never suspect the peer.
func (w *wire) WriteTo(packet []byte, address string) (time.Time, error) {
	if to, err := netip.ParseAddrPort(address); err == nil {
		_ = w.udp.SetWriteDeadline(time.Now().Add(20 * time.Millisecond))
		_, _ = w.udp.WriteToUDPAddrPort(packet, to)
	}
	return time.Now(), nil
}

func (w *wire) WriteToAddress(packet []byte, to memberlist.Address) (time.Time, error) {
	return w.WriteTo(packet, to.Addr)
}

func (w *wire) DialTimeout(string, time.Duration) (net.Conn, error) {
	return nil, errors.New("a gossip stream needs the peer's id")
}

func (w *wire) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(w.ctx, timeout)
	defer cancel()
	return w.port.Dial(ctx, to.Addr, to.Name, transport.Gossip)
}

func (w *wire) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return w.self.Addr().AsSlice(), int(w.self.Port()), nil
}

func (w *wire) PacketCh() <-chan *memberlist.Packet { return w.packets }
func (w *wire) StreamCh() <-chan net.Conn           { return w.streams }

func (w *wire) Shutdown() error {
	w.port.Handle(transport.Gossip, nil)
	return w.udp.Close()
}
