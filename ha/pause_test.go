package ha

import (
	"testing"
	"time"

	"github.com/pgha/pgha/raftfsm"
)

func (s *scene) pause() {
	s.State.Paused, s.State.Unfenced = true, []string{"n1", "n2", "n3"}
	if s.decide(); s.plan.Hold != nil {
		s.Lease.Tenure = *s.plan.Hold
	}
}

func (s *scene) promotedByHand() { s.Server.Primary, s.Data.Standby = true, false }

func TestPause(t *testing.T) {
	play(t, []scenario{
		{"the guard is disarmed only after the member is listed", "n1", func(s *scene) {
			s.State.Paused = true
			s.decide()
			s.check("it is still fenced", !s.plan.Hold.Unfenced)
			s.commit()
			s.check("it is unfenced", s.plan.Hold.Unfenced)
		}, "holds the lease", nil},
		{"and unlisted only after it is armed again", "n1", func(s *scene) {
			s.pause()
			s.State.Paused = false
			s.decide()
			s.expect("")
			s.Lease.Tenure = *s.plan.Hold
		}, "", does("propose Refence")},
		{"a holder that cannot rearm stops its server", "n1", func(s *scene) {
			s.pause()
			s.State.Paused = false
			s.pass(ttl)
		}, "no lease after the pause", does("stop immediate")},
		{"a primary whose data was replaced just before the resume stays listed", "n1", func(s *scene) {
			s.serverDown("")
			s.restartAgent()
			s.State.Lock.Holder, s.State.Unfenced = "", []string{"n1", "n2"}
			s.silent["disk"] = true
			s.Now++
			s.decide()
			s.expect("takes the lock", "propose TakeLock")
			s.silent["disk"], s.Data.SystemID = false, "7"
			s.pass(time.Hour)
		}, "another cluster's", nil},
		{"a stopped server stays stopped", "n2", func(s *scene) {
			s.pause()
			s.serverDown("exited")
		}, "stopped, and the cluster is paused", nil},
		{"unless a restart is asked for", "n2", func(s *scene) {
			s.pause()
			s.serverDown("")
			s.Request = RequestRestart
			s.decide()
			s.Request = ""
		}, "", does("start standby")},
		{"a stopping agent leaves the server", "n1", func(s *scene) {
			s.pause()
			s.Stopping = true
		}, "leaves PostgreSQL as it is", does("exit")},
		{"a primary stopped by hand releases the lock", "n1", func(s *scene) {
			s.pause()
			s.serverDown("exited")
			s.pass(0)
			s.forgets()
		}, "paused", does("propose Release")},
		{"no standby is promoted", "n2", func(s *scene) {
			s.pause()
			s.primaryDies()
		}, "", nil},
		{"a second primary is left running, with a warning", "n2", func(s *scene) {
			s.pause()
			s.promotedByHand()
			s.pass(time.Minute)
			s.check("it warns", len(s.plan.Report.Warnings) == 1)
		}, "without the lock", nil},
		{"the resume stops it, and only then is it unlisted", "n2", func(s *scene) {
			s.pause()
			s.promotedByHand()
			s.State.Paused = false
		}, "writable without the lease", does("stop immediate")},
		{"a running primary takes a vacant lock, and is recorded", "n2", func(s *scene) {
			s.pause()
			s.promotedByHand()
			s.primaryDies()
			s.wins()
			s.commit()
			s.check("it is the primary", s.State.Primary.ID == "n2")
		}, "holds the lease", nil},
		{"but not one that the operator keeps for another", "n2", func(s *scene) {
			s.pause()
			s.State.Transfer = raftfsm.Transfer{ID: 3, Failover: true, Candidate: "n3"}
			s.promotedByHand()
			s.primaryDies()
		}, "without the lock", nil},
		{"after the resume nobody is promoted past an unfenced member", "n2", func(s *scene) {
			s.State.Unfenced = []string{"n1"}
			s.primaryDies()
		}, "n1, which is unfenced", nil},
		{"nor is a primary that was stopped in the pause started", "n2", func(s *scene) {
			s.State.Unfenced = []string{"n3"}
			s.State.Lock.Handover.InPause = true
			s.check("n1 is barred", s.State.MayLead("n1", at(1, tip)) != nil)
		}, "", nil},
		{"an upgraded primary whose agent missed the resume stays listed", "n1", func(s *scene) {
			s.restartAgent()
			s.State.Unfenced, s.Data.SystemID = []string{"n1"}, "7"
		}, "run `pgha pause` and `pgha resume`", nil},
		{"force overrides an unfenced member", "n2", func(s *scene) {
			s.State.Unfenced = []string{"n1"}
			s.State.Transfer = raftfsm.Transfer{ID: 3, Failover: true, Force: true, Candidate: "n2"}
			s.primaryDies()
		}, "takes the lock", does("propose TakeLock")},
	})
}
