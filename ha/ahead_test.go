package ha

import (
	"slices"
	"testing"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// listCDC gives the member a permanent logical slot, which is in use on n1.
func listCDC(s *scene) *facts.Slot {
	s.State.Settings.Slots, s.State.Slots.Made = []config.Slot{{Name: "cdc", Database: "shop", Plugin: "pgoutput"}}, []string{"cdc"}
	s.Server.Slots = append(s.Server.Slots, facts.Slot{Name: "cdc", Database: "shop", Plugin: "pgoutput", Active: s.Self.ID == "n1"})
	return &s.Server.Slots[len(s.Server.Slots)-1]
}

func TestSlotClientsStayWithinReach(t *testing.T) {
	beat := lease.Interval(ttl)
	synchronous := func(s *scene) {
		s.State.Settings.SynchronousMode, s.State.Sync.Rule = config.SyncOn, raftfsm.Rule{Standbys: []string{"n2"}, Count: 1}
		s.decide()
	}
	unheard := func(s *scene, written wal.LSN) {
		listCDC(s)
		s.pass(beat)
		s.silent["acks"] = true
		s.Data.Position.LSN += written
		s.pass(beat)
		s.expect("holds the lease")
		s.Now = s.Now.Add(beat)
	}
	// jumpAfter has the primary write so much in each beat's time, and die.
	jumpAfter := func(s *scene, written ...wal.LSN) (margin wal.LSN) {
		listCDC(s)
		s.Heard.Position, s.Data.Free, s.State.Settings.MaximumLagOnFailover = at(1, tip), 1<<40, 1<<30
		for _, more := range written {
			s.decide()
			s.Now, s.Heard.Position.LSN = s.Now.Add(beat), s.Heard.Position.LSN+more
		}
		s.decide()
		s.takesOver()
		return s.plan.Actions[0].(SkipWAL).Past - s.Heard.Position.LSN
	}
	play(t, []scenario{
		{"they wait for the synchronous standbys", "n1", func(s *scene) {
			slot := listCDC(s)
			slot.Unheld = true
			s.decide()
			s.expect("holds the lease")
			synchronous(s)
			s.check("the slot is to be held", slices.ContainsFunc(s.plan.Actions, func(a Action) bool {
				change, _ := a.(PermanentSlots)
				return len(change.Hold) == 1
			}))
			s.check("n2 is awaited", slices.Equal(s.plan.Setup.Awaited, []string{"pgha_n2_n2"}))
			s.State.Settings.SynchronousMode = config.SyncOff
			s.decide()
			s.check("nobody is awaited in asynchronous mode", s.plan.Setup.Awaited == nil)
		}, "holds the lease", nil},
		{"a primary that is not heard stops sending a bulk load", "n1", func(s *scene) {
			unheard(s, unheardWAL)
			s.decide()
			s.check("they cannot come back, and other sessions go on", s.plan.Setup.MembersOnly && !s.plan.Setup.ReadOnly)
		}, "gets no acks", does("disconnect")},
		{"but not what any jump covers", "n1", func(s *scene) { unheard(s, unheardWAL-1) }, "holds the lease", nil},
		{"and not once it is heard again", "n1", func(s *scene) {
			unheard(s, unheardWAL)
			s.silent["acks"] = false
		}, "holds the lease", nil},
		{"nor because ttl has been raised", "n1", func(s *scene) {
			unheard(s, unheardWAL)
			s.State.Settings.TTL = 10 * ttl
		}, "holds the lease", nil},
		{"the jump allows for the last primary's pace", "n2", func(s *scene) {
			s.check("the margin follows the busiest beat", jumpAfter(s, 100, 20<<20, 0, 0) == 100<<20)
		}, "", does("skipwal")},
		{"but not for a load that is long over", "n2", func(s *scene) {
			s.check("the margin is the least", jumpAfter(s, append([]wal.LSN{20 << 20}, make([]wal.LSN, 15)...)...) == leastMargin)
		}, "", does("skipwal")},
		{"nor where PostgreSQL has held the clients back", "n2", func(s *scene) {
			s.State.Cluster.Major, s.State.Sync.Standbys, s.State.Sync.Count = 17, []string{"n2"}, 1
			synchronous(s)
			s.check("there is no margin", jumpAfter(s, 20<<20) == 0)
		}, "", does("skipwal")},
	})
}
