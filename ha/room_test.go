package ha

import (
	"testing"
	"time"
)

func TestFullDisk(t *testing.T) {
	leave := func(s *scene, free int64) { s.Data.Free, s.Data.Total = free, 100<<30 }
	unfit := func(s *scene, why string, ids ...string) {
		for _, id := range ids {
			s.peer(id, func(r *Report) { r.Unfit = why })
		}
	}
	play(t, []scenario{
		{"a primary whose disk stays full gives up", "n1", func(s *scene) {
			leave(s, 0)
			s.pass(30*time.Second - 1)
			s.expect("holds the lease")
			s.pass(1)
		}, "its disk is full", does("stop immediate")},
		{"also when its own Raft has stalled on that disk", "n1", func(s *scene) {
			leave(s, 0)
			s.Raft = Raft{Problem: "writes to state_dir hang or fail"}
			s.pass(30 * time.Second)
		}, "its disk is full", does("stop immediate")},
		{"one that is full now and then does not", "n1", func(s *scene) {
			for _, free := range []int64{0, fullBelow, 0} {
				leave(s, free)
				s.pass(29 * time.Second)
			}
		}, "holds the lease", nil},
		{"nor one whose standbys have no room either", "n1", func(s *scene) {
			leave(s, 0)
			unfit(s, "has no room on its disk", "n2", "n3")
			s.pass(time.Hour)
			s.check("its status is not healthy", !Assess(s.Observation, s.plan.Report).Healthy)
		}, "holds the lease", nil},
		{"nor when too few voters could store the next epoch", "n1", func(s *scene) {
			leave(s, 0)
			s.Data.StateFull = true
			unfit(s, cannotStore, "n2")
			s.pass(time.Hour)
		}, "holds the lease", nil},
		{"a standby with little room leaves the lock to another", "n2", func(s *scene) {
			leave(s, roomToLead-1)
			s.primaryDies()
			s.pass(time.Hour)
			s.check("it is unfit", s.plan.Report.Unfit == "has no room on its disk")
		}, "", nil},
		{"the last primary may come back without room", "n1", func(s *scene) {
			leave(s, 0)
			s.serverDown("exited")
			s.decide()
			s.check("it is fit", s.plan.Report.Unfit == "")
		}, "", does("forget")},
	})
}
