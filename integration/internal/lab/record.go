package lab

import (
	"bytes"
	"context"
	"encoding/binary"
	"net"
	"strconv"
	"time"
)

// ClusterAddr is the address of the host's cluster port.
func (n *Node) ClusterAddr() string { return net.JoinHostPort(n.Addr, strconv.Itoa(ClusterPort)) }

// A Recording holds the gossip packets that one host got from another.
type Recording struct {
	to      *Node
	socket  net.PacketConn
	done    chan struct{}
	packets []recorded
}

type recorded struct {
	payload []byte
	after   time.Duration // Since the one before.
}

// Record copies the gossip that the host gets from a peer, until Stop.
func (n *Node) Record(from *Node) *Recording {
	const udpHeader = 8
	n.c.t.Helper()
	r := &Recording{to: n, done: make(chan struct{})}
	must(n.c.t, n.ns.do(func() (err error) {
		r.socket, err = net.ListenPacket("ip4:udp", n.Addr)
		return err
	}))
	n.c.t.Cleanup(r.Stop)
	go func() {
		defer close(r.done)
		buffer, last := make([]byte, 1<<16), time.Now()
		for {
			size, sender, err := r.socket.ReadFrom(buffer)
			if err != nil {
				return
			}
			if sender.String() == from.Addr && size > udpHeader && binary.BigEndian.Uint16(buffer[2:]) == ClusterPort {
				r.packets = append(r.packets, recorded{bytes.Clone(buffer[udpHeader:size]), time.Since(last)})
				last = time.Now()
			}
		}
	}()
	return r
}

// Stop ends the recording.
func (r *Recording) Stop() {
	_ = r.socket.Close() // It may be closed already.
	<-r.done
}

// Replay sends the packets again, so many times slower than they came. The
// channel is closed after the last.
func (r *Recording) Replay(slower time.Duration) <-chan struct{} {
	t := r.to.c.t
	t.Helper()
	r.Stop()
	if len(r.packets) == 0 {
		t.Fatalf("nothing was recorded on %s", r.to)
	}
	conn, err := net.Dial("udp", r.to.ClusterAddr())
	must(t, err)
	ended := make(chan struct{})
	go func(ctx context.Context) {
		defer close(ended)
		defer conn.Close()
		for _, p := range r.packets {
			select {
			case <-time.After(slower * p.after):
				_, _ = conn.Write(p.payload) // The agent may be restarting.
			case <-ctx.Done():
				return
			}
		}
	}(t.Context())
	return ended
}
