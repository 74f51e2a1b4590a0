package ha

import (
	"fmt"
	"net"
	"strconv"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/raftfsm"
)

// Route says where one port of the proxy leads. Servers are named by host:port.
//
// A new session needs news that its server is fit, since waiting harms nobody.
// One that is open ends only on news that its server has changed roles, and
// never for a lack of news: it is the fence that stops a former primary's writes.
type Route struct {
	// Open take new sessions. If there is none, Why says why.
	Open []string
	Why  string
	// Closing means that they are about to stop.
	Closing bool
	// Keep may keep their sessions. Those of Drain are ending by themselves, and all others are cut.
	Keep, Drain []string
	// Writable and ReadOnly say what a server of Open must be.
	Writable, ReadOnly bool
}

// Routes gives those of the proxy's two ports, given this member's latest report.
func Routes(o Observation, own Report, settings config.Proxy) (primary, standbys Route) {
	d := &decision{Observation: o, own: own}
	writer, found := d.writer()
	primary = d.primaryRoute(writer, found)
	standbys = d.standbyRoute(writer, settings)
	if settings.FallBack && len(standbys.Open) == 0 {
		standbys.Open, standbys.Closing, standbys.ReadOnly = primary.Open, primary.Closing, false
		standbys.Why += ", and there is no primary either"
	}
	return primary, standbys
}

// loginGrace is the least time from the start of a handover, when proxies begin
// to hold new clients, to the server's stop. Open sessions go on writing meanwhile.
const loginGrace = 500 * time.Millisecond

// awaitLogins reports whether a handover must wait for the clients that proxies
// have let through already. Once encrypted, a login cannot be moved elsewhere.
func (d *decision) awaitLogins(since lease.Instant) bool {
	return d.Proxied && d.own.Serving && !d.passed(since.Add(loginGrace))
}

func serverAddress(m raftfsm.Member) string { return net.JoinHostPort(m.Host, strconv.Itoa(m.Port)) }

// writer finds the member whose server takes writes, as far as this one can tell.
func (d *decision) writer() (contact, bool) {
	s, lock := d.State, d.State.Lock
	newest, heard := lock.Epoch, false
	for _, m := range s.Members {
		newest = max(newest, d.Peers[m.ID].Epoch)
	}
	for _, m := range s.Members {
		r, ok := d.reachable(m.ID)
		if ok && r.Serving && r.Epoch == newest && (newest > lock.Epoch || lock.Holder == m.ID) {
			return contact{m, r}, true
		}
		heard = heard || ok && r.Hears && r.Epoch == lock.Epoch && m.ID != d.Self.ID
	}
	m, known := s.Member(s.Primary.ID)
	r, reports := d.reachable(m.ID)
	holds := lock.Holder == m.ID && lock.Served
	switch {
	case !known || newest > lock.Epoch:
	case reports && s.Paused && r.State == StateRunning && s.IsUnfenced(m.ID):
		return contact{m, r}, true // it needs no lease
	case !reports && holds && s.Paused:
		return contact{Member: m}, true // its agent may be stopped for as long as the operator likes
	case !reports && holds && heard && d.quorum():
		return contact{Member: m}, true // only this member does not hear it
	}
	return contact{}, false
}

func (d *decision) primaryRoute(writer contact, found bool) Route {
	s, route := d.State, Route{Writable: true}
	if found {
		route.Open = []string{serverAddress(writer.Member)}
		// A client in mid-handshake when the server stops gets an error.
		t := s.Transfer
		due := t.Underway() || t.ID != 0 && !d.Wall.Before(t.At) && !s.Paused
		route.Closing = due && t.From == writer.ID && t.Candidate != writer.ID || writer.Stopping && !s.Paused
	} else if route.Why = "there is no primary; see `pgha status`"; !d.quorum() {
		route.Why = d.Self.Name + " hears no primary, and has no quorum; see `pgha status`"
	}
	for _, m := range s.Members {
		r, reports := d.reachable(m.ID)
		// A member whose state is newer than this one's may be recorded in it.
		recorded := m.ID == s.Primary.ID || d.Peers[m.ID].Index > s.Index
		switch {
		case m.Witness:
		case m.ID == writer.ID, recorded && !writer.Serving && !r.State.standbyUp():
			route.Keep = append(route.Keep, serverAddress(m))
		case reports && !r.Serving && r.State != StateRunning:
			// Its host is there to deliver what its server said last.
			route.Drain = append(route.Drain, serverAddress(m))
		}
	}
	return route
}

func (d *decision) standbyRoute(writer contact, settings config.Proxy) Route {
	s, route := d.State, Route{ReadOnly: true}
	for _, m := range s.Members {
		r, _ := d.reachable(m.ID)
		promoted := m.ID == writer.ID || m.ID == s.Primary.ID && m.ID == s.Lock.Holder
		if m.Witness || promoted && !settings.FallBack {
			continue
		}
		route.Keep = append(route.Keep, serverAddress(m))
		staying := !r.Stopping && !r.Retiring && !m.Leaving && !promoted && m.ID != s.Lock.Holder
		if r.State == StateStreaming && staying && !m.Tags.NoLoadBalance && r.Lag <= settings.MaxLag {
			route.Open = append(route.Open, serverAddress(m))
		}
	}
	if len(route.Open) == 0 {
		route.Why = fmt.Sprintf("no standby streams, is within %s of the primary and lacks the tag noloadbalance", config.FormatSize(settings.MaxLag))
	}
	return route
}
