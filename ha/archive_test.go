package ha

import (
	"slices"
	"testing"

	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
)

func TestArchive(t *testing.T) {
	archives := func(s *scene, unarchived wal.LSN) {
		s.Server.Archives, s.Server.Restores, s.Server.Replayed = true, true, tip
		s.Server.Slots = append(s.Server.Slots, facts.Slot{Name: archiveSlot, Restart: tip - 50})
		s.peer("n1", func(r *Report) { r.Unarchived = unarchived })
		s.decide()
	}
	play(t, []scenario{
		{"a standby lets go of what has been archived", "n2", func(s *scene) {
			archives(s, tip-20)
		}, "", does("slots drop [] create [] advance map[pgha_archive:" + (tip - 20).String() + "]")},
		{"a new primary also looks for what was unarchived before its slot was made", "n2", func(s *scene) {
			archives(s, tip-900)
			s.n2Serves()
			s.becomePrimary()
			s.Lease.Tenure.Epoch, s.memory.tenure.Epoch = 2, 2
			s.Data.Position, s.Data.History, s.Data.Checkpoint = at(2, tip+100), s.State.Primary.History, at(2, tip)
			s.decide()
			s.check("it mends from there", slices.ContainsFunc(s.plan.Actions, func(a Action) bool {
				mend, ok := a.(MendArchive)
				return ok && mend.From == tip-900
			}))
		}, "", does("mendarchive")},
	})
}
