package gossip

import (
	"net"
	"testing"
	"time"

	"github.com/pgha/pgha/transport"
)

func TestAPeersPacketDoesNotQueueBehindJunk(t *testing.T) {
	keys, err := transport.DeriveKeys([]string{"s"})
	must(t, err)
	port, err := transport.Listen("127.0.0.1:0", keys)
	must(t, err)
	defer port.Close()
	b := offline("b", 1, time.Now())
	b.SetMembers(map[string]string{"a": "127.0.0.2:7432"}, nil)
	w, err := newWire(t.Context(), Config{Listen: "127.0.0.1:0", Port: port}, b.addr, b.hasPeerAt)
	must(t, err)
	defer func() { _ = w.Shutdown() }()
	send := func(host byte, text string, count int) {
		conn, err := net.DialUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, host)}, w.udp.LocalAddr().(*net.UDPAddr))
		must(t, err)
		defer conn.Close()
		for range count {
			_, err = conn.Write([]byte(text))
			must(t, err)
		}
	}
	send(1, "junk", 3*strangersShare)
	send(2, "ack", 1)

	eventually(t, "the queue is past the strangers' share", func() bool { return len(w.packets) > strangersShare })
	for range strangersShare {
		<-w.packets
	}
	if next := string((<-w.packets).Buf); next != "ack" {
		t.Errorf("the next packet is %q", next)
	}
}
