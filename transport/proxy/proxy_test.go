package proxy

import (
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestAClientIsHeldUntilThereIsAServer(t *testing.T) {
	s := newStand(t)
	r := newRig(t, Config{})
	client := r.dial().says(hello).says([]byte("sent ahead"))
	r.waitCounts(Counts{Open: 1, Held: 1})
	r.Set(Targets{Open: []string{s.address}})
	server := s.accepts().gets(hello).says(askPassword).gets([]byte("sent ahead"))
	talk(client.gets(askPassword), server)
	r.waitCounts(Counts{Open: 1, Sessions: 1})
	client.Close()
	server.getsNoMore()
	server.Close()
	r.waitCounts(Counts{Sessions: 1})
}

func TestAServerThatIsNotReadyNeverReachesTheClient(t *testing.T) {
	s := newStand(t)
	r := newRig(t, Config{}, s.address)
	client := r.dial().says(askTLS)
	server := s.accepts().gets(askTLS).says(no)
	client.gets(no).says(hello)
	server.gets(hello).says(startingUp).Close()
	for _, answer := range [][]byte{
		nil, askPassword[:7], trusted("on"), slices.Concat(trusted("off")[:9], errorResponse(adminShutdown, "terminating connection")),
	} {
		s.accepts().gets(hello).says(answer).Close()
	}
	server = s.accepts().gets(hello).says(trusted("off"))
	talk(client.gets(trusted("off")), server)
}

func TestAServersOtherErrorsReachTheClient(t *testing.T) {
	s := newStand(t)
	r := newRig(t, Config{}, s.address)
	for _, answer := range [][]byte{errorResponse("28000", "pg_hba.conf rejects connection"), []byte("Ecould not fork new process\n\x00")} {
		client := r.dial().says(hello)
		s.accepts().gets(hello).says(answer).Close()
		client.gets(answer).getsNoMore()
	}
}

func TestAfterAFailureAnEncryptedClientWaitsForAPing(t *testing.T) {
	s := newStand(t)
	r := newRig(t, Config{}, s.address)
	client := r.dial().says(askTLS)
	s.accepts().gets(askTLS).Close()
	s.accepts().gets(ping).says(startingUp)
	s.accepts().gets(ping).says(askPassword)
	server := s.accepts().gets(askTLS).says(yes)
	talk(client.gets(yes), server)
}

// socket has a port that refuses, or with listening one whose full queue leaves a dial hanging.
func socket(t *testing.T, listening bool) string {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	t.Cleanup(func() { unix.Close(fd) })
	must(t, unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	name, err := unix.Getsockname(fd)
	must(t, err)
	address := (&net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: name.(*unix.SockaddrInet4).Port}).String()
	if listening {
		must(t, unix.Listen(fd, 0))
		conn, err := net.Dial("tcp", address)
		must(t, err)
		newPeer(t, conn)
	}
	return address
}

func TestAnAttemptIsAbandonedWhenTheTargetChanges(t *testing.T) {
	mute, next := newStand(t), newStand(t)
	r := newRig(t, Config{}, mute.address)
	client := r.dial().says(hello)
	old := mute.accepts().gets(hello)
	hanging := socket(t, true)
	r.Set(Targets{Open: []string{hanging}, Keep: []string{mute.address}})
	old.getsNoMore()
	r.waitCounts(Counts{Open: 1, Held: 1})
	r.Set(Targets{Open: []string{socket(t, false), next.address}})
	server := next.accepts().gets(hello).says(askPassword)
	talk(client.gets(askPassword), server)
}

func TestTheEndOfTheHoldIsExplained(t *testing.T) {
	r := newRig(t, Config{Hold: 300 * time.Millisecond})
	r.dial().says(hello).getsError(cannotConnectNow, "test: no server within 300ms: ")
	r.dial().says(askGSS).gets(no).says(askTLS).gets(no).says(hello).getsError(cannotConnectNow, "no server")
	refusing := socket(t, false)
	r.Set(Targets{Open: []string{refusing}})
	r.dial().says(hello).getsError(cannotConnectNow, "no server")
	r.waitCounts(Counts{Expired: 3})
}

func TestWhyThereIsNoServerToTry(t *testing.T) {
	p := &Port{changed: make(chan struct{}), servers: map[string]*server{}}
	expect := func(hurried bool, address, why string) {
		t.Helper()
		if ch := p.choose(&client{}, hurried, func() {}); ch.address != address || ch.Why != why {
			t.Errorf("got %+v, want %q, %q", ch, address, why)
		}
	}
	set := func(targets Targets, age time.Duration) {
		p.Set(targets)
		p.setAt = time.Now().Add(-age)
	}
	set(Targets{Why: "there is no primary"}, -time.Hour)
	expect(true, "", "there is no primary")
	set(Targets{Open: []string{"a:1"}, Closing: true}, -time.Hour)
	expect(false, "", "the server is about to stop")
	expect(true, "a:1", "")
	set(Targets{Open: []string{"a:1"}}, time.Hour)
	expect(true, "", "the agent has no current view of the cluster")
}

func TestAHeldClientThatHangsUpFreesItsPlace(t *testing.T) {
	r := newRig(t, Config{Hold: time.Hour})
	client := r.dial().says(hello).says([]byte("sent ahead"))
	r.waitCounts(Counts{Open: 1, Held: 1})
	client.Close()
	r.waitCounts(Counts{})
}

func TestOnlySessionsOnAServerThatIsNotKeptAreCut(t *testing.T) {
	s := newStand(t)
	r := newRig(t, Config{}, s.address)
	for i, last := range []Targets{{}, {Drain: []string{s.address}}} {
		r.Set(Targets{Open: []string{s.address}})
		client, server := r.session(s)
		r.Set(Targets{Keep: []string{s.address}})
		talk(client, server)
		r.Set(last)
		client.getsNoMore()
		client.Close()
		server.getsNoMore()
		r.waitCounts(Counts{Sessions: uint64(i + 1), Cut: uint64(i + 1)})
	}
}

func TestAtTheCapClientsAreRefusedAndCancelsReachEveryServer(t *testing.T) {
	a, b := newStand(t), newStand(t)
	r := newRig(t, Config{MaxClients: 2}, a.address)
	r.session(a)
	r.Set(Targets{Open: []string{b.address}, Keep: []string{a.address}})
	client, server := r.session(b)
	r.dial().says(hello).getsError(tooManyConnections, "proxy.max_clients")
	r.dial().says(askTLS).gets(no).says(hello).getsError(tooManyConnections, "proxy.max_clients")

	idle := r.dial()
	for range maxSurplus {
		r.dial()
	}
	idle.getsNoMore()
	for _, data := range [][]byte{shortCancel, longerCancel} {
		for _, canceller := range []func() peer{r.dial, func() peer { return r.dial().says(askTLS).gets(no) }} {
			c := canceller().says(data)
			a.accepts().gets(data).Close()
			b.accepts().gets(data).Close()
			c.getsNoMore()
		}
	}
	talk(client, server)
	r.waitCounts(Counts{Open: 2, Sessions: 2, Refused: 2})
}

func TestSessionsAreSpreadButAHostsEncryptedOnesStayTogether(t *testing.T) {
	for name, row := range map[string]struct {
		spreadTLS   bool
		ask, answer []byte
		servers     int
	}{
		"plain":       {false, hello, askPassword, 2},
		"TLS":         {false, askTLS, yes, 1},
		"GSS":         {false, askGSS, []byte("G"), 1},
		"direct TLS":  {false, tlsFragment, []byte("ServerHello"), 1},
		"TLS, spread": {true, askTLS, yes, 2},
	} {
		t.Run(name, func(t *testing.T) {
			a, b := newStand(t), newStand(t)
			r := newRig(t, Config{SpreadTLS: row.spreadTLS}, a.address, b.address)
			sessions := map[string]int{}
			for range 4 {
				client := r.dial().says(row.ask)
				address, server := either(a, b)
				server.gets(row.ask).says(row.answer)
				talk(client.gets(row.answer), server)
				sessions[address]++
			}
			if len(sessions) != row.servers || sessions[a.address]%2 != 0 {
				t.Errorf("the sessions went to %v", sessions)
			}
		})
	}
}

func TestOtherProtocolsReachNoServer(t *testing.T) {
	r := newRig(t, Config{})
	for _, data := range []string{"GET / HTTP/1.1\r\n\r\n", "\x00\x00\x00\x04\x00\x03\x00\x00", "\x00\x00\x27\x15\x00\x03\x00\x00"} {
		r.dial().says([]byte(data)).getsNoMore()
	}
	r.waitCounts(Counts{})
}

func TestOnlyAClientOnLoopbackIsPassedToLoopback(t *testing.T) {
	_, port, _ := net.SplitHostPort(newStand(t).address)
	remote := &client{host: netip.MustParseAddr("192.0.2.7")}
	for _, host := range []string{"127.0.0.1", "localhost", "::ffff:127.0.0.1"} {
		if _, err := remote.dial(t.Context(), net.JoinHostPort(host, port)); !errors.Is(err, errLoopback) {
			t.Errorf("%s: got %v", host, err)
		}
	}
	if mayReach(remote.host, "192.0.2.11:5432") != nil || mayReach(remote.host, "[::1]:5432") == nil {
		t.Error("not just loopback is refused")
	}
}

func TestFreebindIsSetOnRequest(t *testing.T) {
	for want, freebind := range []bool{false, true} {
		p, err := Listen(t.Context(), Config{Listen: "127.0.0.1:0", Freebind: freebind, Log: slog.New(slog.DiscardHandler)})
		must(t, err)
		raw, err := p.listener.(*net.TCPListener).SyscallConn()
		must(t, err)
		must(t, raw.Control(func(fd uintptr) {
			if got, err := unix.GetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_FREEBIND); err != nil || got != want {
				t.Errorf("IP_FREEBIND is %d, %v; want %d", got, err, want)
			}
		}))
	}
}

func TestHalfOfTheDescriptorsAreLeftToTheAgent(t *testing.T) {
	for _, row := range [][3]int{{256, 2, 0}, {1024, 2, 71}, {1024, 1, 199}, {65536, 2, 8135}} {
		if got := room(row[0], row[1]); got != row[2] {
			t.Errorf("%d files and %d ports: got %d, want %d", row[0], row[1], got, row[2])
		}
	}
}
