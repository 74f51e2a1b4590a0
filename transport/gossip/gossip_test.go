package gossip

import (
	"bytes"
	"encoding/json"
	"errors"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/pgha/pgha/transport"
)

const patience = 30 * time.Second

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for giveUp := time.Now().Add(patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(giveUp) {
			t.Fatal("gave up waiting until", what)
		}
	}
}

type member struct {
	*Gossip
	inbox sync.Mutex
	heard []string // as "from kind body"
}

func start(t *testing.T, cluster, id string, boot uint64, secrets string) *member {
	keys, err := transport.DeriveKeys(strings.Fields(secrets))
	must(t, err)
	m, self := &member{}, transport.Identity{Cluster: cluster, Node: id}
	for {
		port, err := transport.Listen("127.0.0.1:0", keys)
		must(t, err)
		t.Cleanup(func() { _ = port.Close() })
		port.Become(self, func(string) bool { return false })
		m.Gossip, err = Start(Config{
			Self: self, Boot: boot, Listen: port.Addr().String(), Advertise: port.Addr().String(),
			Keys: keys, Port: port, Log: slog.New(slog.DiscardHandler),
			Receive: func(from, kind string, body json.RawMessage) {
				m.inbox.Lock()
				defer m.inbox.Unlock()
				m.heard = append(m.heard, from+" "+kind+" "+string(body))
			},
		})
		// A free TCP port may be taken for UDP.
		if !errors.Is(err, syscall.EADDRINUSE) {
			must(t, err)
			t.Cleanup(func() { _ = m.Close() })
			return m
		}
	}
}

func (m *member) messages() []string {
	m.inbox.Lock()
	defer m.inbox.Unlock()
	return slices.Clone(m.heard)
}

// tap stands between members, so that a test picks what arrives and when.
type tap struct {
	net.PacketConn
	t *testing.T
}

func newTap(t *testing.T) tap {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return tap{conn, t}
}

// capture returns the packet that carries a message, from a sender that has just heard from to.
func (p tap) capture(from, to *member, kind string, body any) []byte {
	to.mu.Lock()
	to.stamped = max(to.stamped+1, uint64(time.Since(to.began)))
	echo := stamp{to.cfg.Boot, to.stamped}
	to.mu.Unlock()
	from.mu.Lock()
	from.peer("tap").newest = echo
	from.peer("tap").addr = p.LocalAddr().(*net.UDPAddr).AddrPort()
	from.mu.Unlock()
	from.Send(kind, body, "tap")
	must(p.t, p.SetDeadline(time.Now().Add(patience)))
	packet := make([]byte, maxPacket)
	n, _, err := p.ReadFrom(packet)
	must(p.t, err)
	return packet[:n]
}

func (p tap) deliver(to *member, packets ...[]byte) {
	for _, packet := range packets {
		_, err := p.WriteTo(packet, net.UDPAddrFromAddrPort(to.addr))
		must(p.t, err)
	}
}

// wantHeard waits for the last of the messages, and then compares them all.
func wantHeard(t *testing.T, m *member, want ...string) {
	t.Helper()
	eventually(t, want[len(want)-1]+" arrives", func() bool { return slices.Contains(m.messages(), want[len(want)-1]) })
	// memberlist hands over queued messages last in, first out.
	eventually(t, "the others arrive", func() bool { return len(m.messages()) >= len(want) })
	if got := m.messages(); !slices.Equal(got, want) {
		t.Fatalf("heard %q, want %q", got, want)
	}
}

func TestMembersFindEachOtherAndNoticeADeath(t *testing.T) {
	t.Parallel()
	a, b, c := start(t, "x", "a", 1, "s"), start(t, "x", "b", 1, "s"), start(t, "x", "c", 1, "s")
	for _, m := range []*member{a, b, c} {
		m.SetMembers(map[string]string{"a": a.addr.String(), "b": b.addr.String(), "c": c.addr.String()}, nil)
	}
	eventually(t, "all are alive", func() bool { return a.Alive("b") && a.Alive("c") && b.Alive("a") })
	a.Send("one", 1, "b")
	wantHeard(t, b, "a one 1")
	a.Send("all", 2)
	wantHeard(t, b, "a one 1", "a all 2")
	wantHeard(t, c, "a all 2")

	must(t, c.Close())
	eventually(t, "c is dead", func() bool { return !a.Alive("c") })
}

func TestOnlyFreshMessagesArrive(t *testing.T) {
	t.Parallel()
	wire, a, b := newTap(t), start(t, "x", "a", 1, "s"), start(t, "x", "b", 1, "s")
	otherKind, overtaken, newest := wire.capture(a, b, "ack", 1), wire.capture(a, b, "beat", 2), wire.capture(a, b, "beat", 3)
	wire.deliver(b, newest)
	wantHeard(t, b, "a beat 3")
	wire.deliver(b, newest, overtaken, otherKind)
	wantHeard(t, b, "a beat 3", "a ack 1")

	restarted := start(t, "x", "a", 2, "s")
	wire.deliver(b, wire.capture(restarted, b, "beat", 4))
	wantHeard(t, b, "a beat 3", "a ack 1", "a beat 4")
	wire.deliver(b, wire.capture(a, b, "beat", 5), wire.capture(restarted, b, "end", 6))
	wantHeard(t, b, "a beat 3", "a ack 1", "a beat 4", "a end 6")
}

func TestOnlyTheClustersKeysOpenAPacket(t *testing.T) {
	t.Parallel()
	wire, b := newTap(t), start(t, "x", "b", 1, "old new")
	altered := wire.capture(start(t, "x", "altered", 1, "old"), b, "beat", "confidential")
	if bytes.Contains(altered, []byte("confidential")) {
		t.Errorf("the packet is in plain text: %q", altered)
	}
	altered[len(altered)/2] ^= 1
	const label, userMessage = "\xf4\x01x", "\x08"
	wire.deliver(b,
		altered,
		nil,
		[]byte(label+userMessage+`{"v":1,"from":"plain","order":[1,1],"echo":[1,0],"kind":"beat","body":1}`),
		wire.capture(start(t, "x", "wrong-key", 1, "wrong old"), b, "beat", 1),
		wire.capture(start(t, "y", "wrong-cluster", 1, "old"), b, "beat", 1),
		wire.capture(b, b, "reflected", 1),
		wire.capture(start(t, "x", "rotated", 1, "new old"), b, "beat", 1),
	)
	wantHeard(t, b, "rotated beat 1")
}

func TestAFormerMemberIsNotHeard(t *testing.T) {
	wire, b := newTap(t), start(t, "x", "b", 1, "s")
	b.SetMembers(nil, []string{"a"})
	former, _ := json.Marshal(envelope{Version: messageVersion, From: "a", Order: stamp{1, 1}, Echo: stamp{1, 0}, Kind: "beat", Body: []byte("1")})
	b.receive(former, b.began)
	wire.deliver(b, wire.capture(start(t, "x", "c", 1, "s"), b, "beat", 2))
	wantHeard(t, b, "c beat 2")
}
