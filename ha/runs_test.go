package ha

import "testing"

// A guard's death stops the server, and the next guard adopts it on its way down.
func TestTheEndOfAnAdoptedServerIsNoFailedStart(t *testing.T) {
	s := newScene(t, "n2")
	s.Jobs[JobStart] = Job{Began: s.Now}
	s.Server = Server{Up: true, Adopted: true, Run: 1<<32 | 1, Well: s.Now}
	s.decide()
	s.serverDown("exited")
	s.Server.CanFallBack = true
	s.decide()
	s.expect("as a standby", "start standby")
	s.check("it is a candidate", s.plan.Report.Unfit == "")
	s.check("it keeps its settings", !s.plan.Setup.FallBack)
}
