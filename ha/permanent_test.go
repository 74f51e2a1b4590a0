package ha

import (
	"slices"
	"strings"
	"testing"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/facts"
)

func TestPermanentSlots(t *testing.T) {
	listed := func(s *scene) {
		s.State.Settings.Slots = []config.Slot{{Name: "cdc", Database: "shop", Plugin: "pgoutput"}}
		if s.Self.ID != "n1" {
			s.peer("n1", func(r *Report) { r.Slots = map[string]SlotAt{"cdc": {Restart: tip - 9, Confirmed: tip + 9}} })
		}
		s.Server.Replayed, s.Server.Logical, s.Server.MaxSlots = tip, true, 10
	}
	held := func(s *scene) {
		listed(s)
		s.Server.Slots = append(s.Server.Slots, facts.Slot{Name: "cdc", Database: "shop", Plugin: "pgoutput", Restart: tip - 9, Confirmed: tip - 1})
	}
	made := func(s *scene) {
		held(s)
		s.State.Slots.Made = []string{"cdc"}
	}
	copied := func(r *Report) { r.Slots = map[string]SlotAt{"cdc": {}} }
	warns := func(s *scene, phrase string) {
		s.t.Helper()
		s.decide()
		s.check("it warns that "+phrase, slices.ContainsFunc(Assess(s.Observation, s.plan.Report).Warnings, func(w string) bool { return strings.Contains(w, phrase) }))
	}
	play(t, []scenario{
		{"the primary makes a new one", "n1", listed, "", does("permanentslots")},
		{"and notes that it has", "n1", func(s *scene) {
			held(s)
			warns(s, "a failover to n2 would lose the slot cdc")
		}, "", does("propose NoteSlot")},
		{"but never makes it again", "n1", func(s *scene) {
			listed(s)
			s.State.Slots.Made = []string{"cdc"}
			warns(s, "the slot cdc is lost")
		}, "", nil},
		{"a copy goes no further than the standby has replayed", "n2", func(s *scene) {
			held(s)
			s.decide()
			s.check("it advances to its replay", s.plan.Actions[0].(PermanentSlots).Advance["cdc"] == tip)
		}, "", does("permanentslots")},
		{"a standby that lacks the slot's WAL takes no copy", "n2", func(s *scene) {
			listed(s)
			s.Data.Oldest = tip
		}, "", nil},
		{"nor does one that could not start on it", "n2", func(s *scene) {
			listed(s)
			s.Server.Logical = false
			warns(s, "wal_level")
			s.expect("follows n1")
			s.Server.Logical, s.Server.MaxSlots, s.Data.SlotFiles = true, 2, []string{"a", "b"}
			warns(s, "max_replication_slots")
		}, "", nil},
		{"any other does", "n2", listed, "", does("permanentslots")},
		{"a primary that must stop hands over, though nobody has a copy", "n1", func(s *scene) {
			made(s)
			s.Stopping = true
		}, "to hand over to n2", does("checkpoint")},
		{"it prefers who has one, and does not wait for the slot's client", "n1", func(s *scene) {
			made(s)
			s.peer("n3", copied)
			s.Stopping = true
			s.decide()
			s.expect("to hand over to n3", "checkpoint")
			s.Jobs[JobCheckpoint] = Job{Began: s.Now}
		}, "stops PostgreSQL", does("disconnect", "stop fast")},
		{"an election prefers a copy", "n3", func(s *scene) {
			made(s)
			s.primaryDies()
		}, "takes the lock", does("propose TakeLock")},
		{"but not to more WAL", "n3", func(s *scene) {
			made(s)
			s.peer("n2", func(r *Report) { r.Position = at(1, tip+100) })
			s.primaryDies()
		}, "waits for n2", nil},
		{"the jump after a failover leaves room, and tells if that cuts it short", "n2", func(s *scene) {
			made(s)
			s.Heard.Position, s.Server.SlotCap, s.Data.Free = at(1, tip+1000), 400, 1<<30
			s.takesOver()
			s.check("it goes a quarter of the cap", s.plan.Actions[1].(SkipWAL).Past == tip+100)
			s.check("it tells", s.plan.Actions[0].(Note).Kind == "slot")
		}, "", does("skipwal")},
		{"a copy that is unread is taken up before the promotion", "n2", func(s *scene) {
			listed(s)
			s.primaryDies()
			s.Data.SlotFiles = []string{"cdc"}
			s.wins()
			s.expect("to take up its copy", "stop fast")
			s.Server.Run++
		}, "records itself", does("propose Promote")},
		{"a permanent slot for a member is of no use", "n1", func(s *scene) {
			s.State.Settings.Slots, s.State.Slots.Made = []config.Slot{{Name: "n2"}}, []string{"n2"}
			s.Server.Slots = append(s.Server.Slots, facts.Slot{Name: "n2"})
			warns(s, "pgha config unset slots.n2")
		}, "", nil},
		{"one that has copied it restarts", "n2", func(s *scene) {
			listed(s)
			s.Data.SlotFiles = []string{"cdc"}
		}, "to take up its copy", does("stop fast")},
		{"after the standbys before it", "n3", func(s *scene) {
			listed(s)
			s.Data.SlotFiles = []string{"cdc"}
		}, "follows n1", nil},
		{"a slot that Patroni kept for a member goes", "n1", func(s *scene) {
			s.Server.Slots = append(s.Server.Slots, facts.Slot{Name: "n2"})
		}, "", does("permanentslots")},
		{"unless it is ignored", "n1", func(s *scene) {
			s.Server.Slots = append(s.Server.Slots, facts.Slot{Name: "n2"})
			s.State.Settings.IgnoreSlots = []config.Slot{{Type: config.SlotPhysical}}
		}, "", nil},
	})
}
