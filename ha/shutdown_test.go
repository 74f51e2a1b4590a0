package ha

import "testing"

func TestAStoppingPrimaryWithoutARaftLeader(t *testing.T) {
	resigns := func(s *scene) {
		s.Stopping = true
		s.serverDown("")
		s.pass(0)
		s.check("it has resigned", s.plan.Hold == nil)
		s.Raft.Leader = ""
		s.forgets()
	}
	play(t, []scenario{
		{"stays to release the lock while a majority answers", "n1", func(s *scene) {
			resigns(s)
			s.expect("")
			s.Raft.Leader = "n2"
		}, "", does("propose Release")},
		{"exits if none does", "n1", func(s *scene) {
			s.silent["n2"], s.silent["n3"] = true, true
			s.pass(ttl)
			resigns(s)
		}, "", does("exit")},
	})
}
