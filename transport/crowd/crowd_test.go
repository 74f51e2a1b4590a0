package crowd

import (
	"net"
	"net/netip"
	"slices"
	"syscall"
	"testing"
)

type fakeConn struct {
	net.Conn
	from   string
	closed *[]string
}

func (c *fakeConn) RemoteAddr() net.Addr {
	return net.TCPAddrFromAddrPort(netip.MustParseAddrPort(c.from))
}

func (c *fakeConn) Close() error {
	*c.closed = append(*c.closed, c.from)
	return nil
}

func TestTheGreediestHostLosesItsOldest(t *testing.T) {
	var closed []string
	c := Crowd{Limit: 3}
	gone := &fakeConn{from: "192.0.2.9:9", closed: &closed}
	c.Add(gone)
	c.Remove(gone)
	for _, from := range []string{"192.0.2.1:1", "192.0.2.2:1", "192.0.2.2:2", "192.0.2.2:3", "192.0.2.2:4", "192.0.2.3:1", "192.0.2.4:1"} {
		c.Add(&fakeConn{from: from, closed: &closed})
	}
	if want := []string{"192.0.2.2:1", "192.0.2.2:2", "192.0.2.2:3", "192.0.2.1:1"}; !slices.Equal(closed, want) {
		t.Errorf("closed %v, want %v", closed, want)
	}
}

// script is a listener that fails where it has an error, and then is closed.
type script struct {
	net.Listener
	steps []error
}

func (s *script) Accept() (net.Conn, error) {
	if len(s.steps) == 0 {
		return nil, net.ErrClosed
	}
	err := s.steps[0]
	s.steps = s.steps[1:]
	return &fakeConn{from: "192.0.2.1:1"}, err
}

func TestAcceptOutlastsALackOfDescriptors(t *testing.T) {
	c := Crowd{Limit: 8}
	c.Accept(&script{steps: []error{nil, syscall.EMFILE, syscall.ENFILE, nil}}, func(net.Conn) {})
	if len(c.members) != 2 {
		t.Errorf("accepted %d connections, want 2", len(c.members))
	}
}
