package ha

import (
	"testing"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

func TestPromotionsThatMeetASecondFault(t *testing.T) {
	getsAhead := func(s *scene) {
		s.peer("n3", func(r *Report) { r.Position = at(1, tip+100) })
		s.decide()
		s.expect("first streams the WAL that n3 has")
	}
	orderedInPause := func(s *scene) {
		s.pause()
		s.apply(raftfsm.OrderTransfer{Expect: raftfsm.Expect{Revision: 5}, Transfer: raftfsm.Transfer{Failover: true, Candidate: "n2"}})
		s.primaryDies()
		s.wins()
		s.expect("waits for n1, which is unfenced")
	}
	play(t, []scenario{
		{"a server that skips a timeline is not promoted while it could still hear of that one", "n2", func(s *scene) {
			s.State.Timelines = append(s.State.Timelines, raftfsm.Timeline{ID: 2, Epoch: 1, Member: "n1"})
			s.Server.Receiving = true
			s.primaryDies()
			s.wins()
			s.commit()
			s.expect("to stop streaming")
			s.Server.Receiving = false
		}, "onto timeline 3", does("promote onto 3")},
		{"a holder that cannot get WAL that it needs gives way, even to one that was passed over", "n2", func(s *scene) {
			s.synchronous(config.SyncQuorum, "n2", "n3")
			s.primaryDies()
			s.wins()
			s.State.Lock.PassedOver = []string{"n3"}
			getsAhead(s)
			s.pass(catchUpTimeout)
			s.check("it has resigned", s.plan.Hold == nil)
		}, "n3 has more WAL", does("stop immediate")},
		{"WAL is also fetched from a standby that has no room to lead", "n2", func(s *scene) {
			s.peer("n3", func(r *Report) { r.Unfit = "has no room on its disk" })
			s.primaryDies()
			s.wins()
			getsAhead(s)
		}, "first streams", nil},
		{"a restart does not begin the wait for another's WAL again", "n2", func(s *scene) {
			s.tag("n3", func(tags *config.Tags) { tags.NoFailover = true })
			s.primaryDies()
			s.wins()
			getsAhead(s)
			s.Data.Announced = []uint32{2}
			s.pass(catchUpTimeout)
			s.expect("never reached", "stop fast")
			running := s.Server
			s.serverDown("")
			s.decide()
			s.Server, s.Data.Announced = running, nil
		}, "records itself", does("propose Promote")},
		{"a standby that was pinned for a promotion is restarted to follow another's", "n3", func(s *scene) {
			s.n2Serves()
			s.Server.Upstream, s.Data.Announced = facts.Address{}, []uint32{2}
			s.pass(3 * time.Second)
		}, "does not leave timeline 1", does("stop fast")},
		{"a recorded primary that streamed on before its record landed may lead", "n2", func(s *scene) {
			s.State.Primary.ID, s.State.Primary.Reserved = "n2", 3
			s.Data.Position, s.Data.History = at(2, tip+100), wal.History{at(1, 0), at(2, tip)}
			s.primaryDies()
		}, "takes the lock", does("propose TakeLock")},
		{"one that lost WAL with the power waits for it", "n2", func(s *scene) {
			s.State.Primary.ID, s.State.Primary.Reserved, s.State.Primary.Position = "n2", 2, at(1, tip+100)
			s.primaryDies()
			s.wins()
		}, "has lost WAL that it had", nil},
		{"a failover in pause is called off if the old primary falls silent", "n2", func(s *scene) {
			orderedInPause(s)
			s.pass(ttl)
		}, "", does("propose EndTransfer")},
		{"and goes on once that has seen the epoch and cannot write", "n2", func(s *scene) {
			orderedInPause(s)
			s.silent["n1"] = false
			s.peer("n1", func(r *Report) { r.Epoch, r.Serving, r.CannotWrite = 2, false, true })
		}, "records itself", does("propose Promote")},
	})
}
