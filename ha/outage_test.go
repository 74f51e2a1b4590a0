package ha

import (
	"testing"
	"time"

	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

func TestTakeoversAreCountedWithTheirOutage(t *testing.T) {
	handsOver := func(s *scene) {
		s.apply(raftfsm.OrderTransfer{Expect: raftfsm.Expect{Revision: 5}, Transfer: raftfsm.Transfer{Candidate: "n2"}})
		s.pass(time.Minute) // the checkpoint, during which it still serves
		s.peer("n1", func(r *Report) { r.Serving, r.State = false, StateStopping })
		s.pass(2 * time.Second)
		handover := raftfsm.Handover{Candidate: "n2", Position: at(1, tip), Planned: true, Cause: raftfsm.CauseSwitchover}
		s.apply(raftfsm.Release{Expect: raftfsm.Expect{Revision: 6, From: "n1"}, Handover: handover})
		s.decide()
	}
	once := func(outage time.Duration) raftfsm.Tally { return raftfsm.Tally{Count: 1, Outage: outage} }
	for _, row := range []struct {
		name                   string
		story                  func(*scene)
		restarts               bool
		failovers, switchovers raftfsm.Tally
	}{
		{name: "a failover, from the primary's last report", story: (*scene).primaryDies, failovers: once(ttl + time.Second)},
		{name: "a switchover, from the start of the shutdown", story: handsOver, switchovers: once(3 * time.Second)},
		{name: "a failover across an agent's restart", story: (*scene).primaryDies, restarts: true, failovers: once(0)},
		{name: "a switchover across an agent's restart", story: handsOver, restarts: true, switchovers: once(0)},
		{name: "the last primary's return is neither", restarts: true, story: func(s *scene) {
			s.State.Takeovers.Primary = "n2"
			s.primaryDies()
		}},
	} {
		t.Run(row.name, func(t *testing.T) {
			s := newScene(t, "n2")
			s.State.Takeovers.Primary = "n1"
			row.story(s)
			s.wins()
			s.commit()
			s.pass(time.Second)
			if row.restarts {
				s.memory = Memory{}
			}
			s.becomePrimary()
			s.Data.Position, s.Data.History = at(2, tip+100), wal.History{at(1, 0), at(2, tip)}
			s.pass(time.Second) // Raft is slow, but the server takes writes
			s.commit()
			if want := (raftfsm.Takeovers{Primary: "n2", Failovers: row.failovers, Switchovers: row.switchovers}); s.State.Takeovers != want {
				t.Errorf("got %+v, want %+v", s.State.Takeovers, want)
			}
		})
	}
}
