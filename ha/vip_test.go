package ha

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/raftfsm"
)

const (
	testVIP = "192.0.2.100/24"
	ms      = time.Millisecond
	// forGood is longer than any wait that ends by itself.
	forGood = 3 * time.Second
)

func TestVIPLifetime(t *testing.T) {
	const now = lease.Instant(time.Hour)
	for _, c := range []struct{ ttl, left, want time.Duration }{
		{ttl, -time.Second, 0},
		{ttl, 1699 * ms, 0},
		{ttl, 1700 * ms, time.Second},
		{ttl, lease.Span(ttl), time.Second},
		{500 * ms, 199 * ms, 0},
		{500 * ms, 250 * ms, time.Second},
		{10 * time.Second, 8500 * ms, 7 * time.Second},
		{10 * time.Second, 1999 * ms, 0},
		{5 * time.Minute, 4 * time.Minute, vipLongest},
		{ttl, 1 << 61, vipInPause},
	} {
		if got := VIPLifetime(now, now.Add(c.left), c.ttl); got != c.want {
			t.Errorf("with %s left of a ttl of %s: got %s, want %s", c.left, c.ttl, got, c.want)
		}
	}
	deadline := now.Add(lease.Span(ttl))
	if !VIPInTime(now.Add(ms), deadline, ttl, time.Second) || VIPInTime(now.Add(time.Second), deadline, ttl, time.Second) {
		t.Error("only a renewal that was held up is late")
	}
	if !VIPMayStay(now, deadline, VIPInherited(now, deadline, time.Second)) {
		t.Error("a restarted agent leaves the address to a lease that lasts")
	}
	if VIPMayStay(now, 0, VIPInherited(now, 0, time.Second)) || VIPMayStay(now, deadline, VIPInherited(now, deadline, vipInPause)) {
		t.Error("a leftover must go, and so must the lifetime of a pause that is over")
	}
}

// vipScene is a scene in which every member has the virtual IP in its node file.
type vipScene struct {
	*scene
	vip VIPMemory
}

func newVIPScene(t *testing.T, self string) *vipScene {
	s := &vipScene{scene: newScene(t, self)}
	s.VIP.Address, s.Server.Settings = testVIP, 1
	for id := range s.Peers {
		s.peer(id, func(r *Report) { r.VIP, r.Settings = testVIP, 1 })
	}
	s.look()
	return s
}

func (s *vipScene) look() {
	s.decide()
	s.plan, s.vip = DecideVIP(s.Observation, s.plan, s.vip)
}

func (s *vipScene) after(d time.Duration) {
	s.Now = s.Now.Add(d)
	s.look()
}

// succeeds has n2 serve an epoch, and returns how long it waits for the address.
func (s *vipScene) succeeds(epoch uint64) (waited time.Duration) {
	s.State.Lock.Holder, s.State.Lock.Epoch, s.State.Primary.ID = "n2", epoch, "n2"
	s.becomePrimary()
	for s.look(); s.vip.Epoch() != epoch && waited < forGood; waited += 5 * ms {
		s.after(5 * ms)
	}
	return waited
}

func (s *vipScene) warns(phrase string) {
	s.t.Helper()
	s.check("it warns that "+phrase, slices.ContainsFunc(s.plan.Report.Warnings, func(w string) bool { return strings.Contains(w, phrase) }))
}

func TestASuccessorWaitsForTheVIP(t *testing.T) {
	const longest = 2260 * ms
	setTTL := func(ttl time.Duration) func(*vipScene) { return func(s *vipScene) { s.State.Settings.TTL = ttl } }
	for _, c := range []struct {
		name  string
		story func(*vipScene)
		epoch uint64
		want  time.Duration
	}{
		{"at the default ttl", setTTL(ttl), 2, 315 * ms},
		{"at a longer one", setTTL(3500 * ms), 2, 0},
		{"at the shortest", setTTL(500 * ms), 2, 1890 * ms},
		{"after a release", func(s *vipScene) { s.State.Settings.TTL, s.State.Lock.Released = 500*ms, 1 }, 2, 0},
		{"after a release by a holder that never had a lease", func(s *vipScene) { s.State.Lock.Released = 2 }, 3, longest},
		{"if the holder may not know the ttl", func(s *vipScene) { s.State.SettingsVersion++ }, 2, longest},
		{"if its own agent has just started", func(s *vipScene) { s.vip = VIPMemory{} }, 2, longest},
		{"while another host has it for good", func(s *vipScene) { s.peer("n3", func(r *Report) { r.KeepsVIP = true }) }, 2, forGood},
		{"if it is a member's own address", func(s *vipScene) { s.record("n3").Address = "192.0.2.100:7432" }, 2, forGood},
		{"until its server takes writes", func(s *vipScene) { s.Server.Answers, s.State.Paused = false, true }, 2, forGood},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newVIPScene(t, "n2")
			s.after(time.Minute)
			c.story(s)
			if got := s.succeeds(c.epoch); got != c.want {
				t.Errorf("waited %s, want %s; the reason is %q", got, c.want, s.plan.Reason)
			}
		})
	}
}

func TestARestartedAgentKeepsTheVIP(t *testing.T) {
	s := newVIPScene(t, "n2")
	s.succeeds(2)
	s.Lease.Tenure = *s.plan.Hold
	s.memory, s.vip, s.Server.Seen = Memory{}, VIPMemory{}, false
	s.look()
	s.check("it has the address before its first probe", s.vip.Epoch() == 2 && s.plan.Hold.VIP)
}

func TestWhatWaitsForTheVIPToGo(t *testing.T) {
	resigns := func(s *scene) {
		s.VIP.Until = s.Lease.Until
		s.serverDown("exited")
		s.decide()
		s.forgets()
	}
	proposes := func(s *scene, command raftfsm.Command) bool {
		s.decide()
		return slices.ContainsFunc(s.plan.Actions, func(a Action) bool { return describeAction(a) == describeAction(Propose{command}) })
	}
	for _, c := range []struct {
		command raftfsm.Command
		story   func(*scene)
	}{
		{raftfsm.Release{}, resigns},
		{raftfsm.Refence{}, func(s *scene) { s.State.Unfenced, s.VIP.Until = []string{"n1"}, s.Now.Add(vipInPause) }},
		{raftfsm.SetElectorate{}, func(s *scene) {
			s.memory.tenure.Next, s.memory.tenure.NextAt = &lease.Electorate{}, s.State.Revision
			s.Lease.Tenure, s.VIP.Until = s.memory.tenure, s.Lease.Until+1
		}},
	} {
		s := newScene(t, "n1")
		c.story(s)
		s.check("it holds back", !proposes(s, c.command))
		s.VIP.Until = s.Lease.Until
		s.check("it goes on", proposes(s, c.command))
	}
}

func TestPauseWaitsForTheVIPToLast(t *testing.T) {
	s := newVIPScene(t, "n1")
	s.pause()
	s.VIP.Held, s.VIP.Until = true, s.Now
	s.look()
	s.check("the pause is not in force", !s.plan.Report.HandsOff)
	s.VIP.Until = s.Lease.Until
	s.look()
	s.check("it is", s.plan.Report.HandsOff)
}

func TestVIPWarnings(t *testing.T) {
	s := newVIPScene(t, "n1")
	s.check("all is well", len(s.plan.Report.Warnings) == 0)
	s.VIP.Problem = "eth0 is down"
	s.peer("n2", func(r *Report) { r.VIP = "192.0.2.101/24" })
	s.peer("n3", func(r *Report) { r.VIP = "" })
	s.look()
	s.warns("n1: virtual IP: eth0 is down")
	s.warns("n2 has 192.0.2.101/24")
	s.warns("n3 has none")

	s = newVIPScene(t, "n2")
	s.peer("n1", func(r *Report) { r.VIP = "" })
	s.look()
	s.warns("n1 has none")
}
