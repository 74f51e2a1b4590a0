package ha

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

func TestSlotStaysClosedUntilItsClientSkipsNothing(t *testing.T) {
	// jumps has n2 take over from a primary whose slot had a client, and record its jump.
	jumps := func(s *scene) {
		listCDC(s)
		s.State.Slots.Streamed, s.Data.Free = []string{"cdc"}, 1<<40
		s.takesOver()
		s.Data.History = wal.History{at(1, 0), at(2, tip)}
		s.Jobs[JobSkipWAL] = Job{Key: s.plan.Actions[0].(SkipWAL).Key, LSN: tip + 500}
		s.decide()
		s.expect("until a quorum has recorded", "propose NoteJump")
		s.check("clients wait for the record", s.plan.Setup.MembersOnly && s.plan.Setup.ReadOnly)
		s.commit()
	}
	closed := func(s *scene) *facts.Slot {
		slot := listCDC(s)
		slot.Occupied = true
		s.State.Slots = raftfsm.Slots{Made: []string{"cdc"}, Streamed: []string{"cdc"}, Jumps: map[string]raftfsm.Jump{"cdc": {To: at(1, tip-10), Closed: true}}}
		return slot
	}
	keptOut := func(s *scene) *facts.Slot {
		slot := closed(s)
		slot.Asked = new(tip - 9)
		s.decide()
		s.expect("", "propose RefuseSlot")
		s.commit()
		return slot
	}
	handedOver := func(s *scene, candidate string) {
		listCDC(s)
		s.State.Lock.Holder, s.State.Lock.Released = "", 1
		s.State.Lock.Handover = raftfsm.Handover{Candidate: candidate, Position: at(1, tip), Planned: true}
	}
	heldBack := func(s *scene) {
		s.State.Cluster.Major, s.State.Sync.Standbys, s.State.Sync.Count = 17, []string{"n2"}, 1
		s.State.Settings.SynchronousMode, s.State.Sync.Rule = config.SyncOn, raftfsm.Rule{Standbys: []string{"n2"}, Count: 1}
	}
	warns := func(s *scene, phrase string) {
		s.t.Helper()
		s.decide()
		s.check("it warns: "+phrase, slices.ContainsFunc(s.plan.Report.Warnings, func(w string) bool { return strings.Contains(w, phrase) }))
	}
	play(t, []scenario{
		{"a client that streams is noted", "n1", func(s *scene) { listCDC(s).Streaming = true }, "", does("propose NoteSlot")},
		{"clients wait until the slot is occupied", "n2", func(s *scene) {
			jumps(s)
			s.expect("", "occupy")
			s.check("they are turned away", s.plan.Setup.MembersOnly)
			s.Jobs[JobOccupy] = Job{Key: s.plan.Actions[0].(Occupy).Key, Ended: s.Now}
			s.decide()
			s.check("they are let in", !s.plan.Setup.MembersOnly)
		}, "", does("propose Serve")},
		{"an occupant that fails to start is tried again first", "n2", func(s *scene) {
			jumps(s)
			s.Jobs[JobOccupy] = Job{Key: s.plan.Actions[0].(Occupy).Key, Ended: s.Now, Err: "too many clients"}
			s.pass(200 * time.Millisecond)
			s.check("they are turned away", s.plan.Setup.MembersOnly)
		}, "", does("occupy")},
		{"but not for ever", "n2", func(s *scene) {
			jumps(s)
			s.Jobs[JobOccupy] = Job{Running: true}
			s.pass(occupyPatience)
			s.check("they are let in", !s.plan.Setup.MembersOnly)
		}, "", does("propose Serve")},
		{"no slot is closed where PostgreSQL has held its client back", "n2", func(s *scene) {
			heldBack(s)
			jumps(s)
		}, "", does("propose Serve")},
		{"unless the successor was forced in", "n2", func(s *scene) {
			heldBack(s)
			s.State.Sync.Standbys, s.State.Sync.Rule.Standbys = []string{"n3"}, []string{"n3"}
			s.State.Transfer = raftfsm.Transfer{ID: 1, Candidate: "n2", Force: true}
			jumps(s)
		}, "", does("occupy")},
		{"a handover is no reason not to jump if it was meant for another", "n2", func(s *scene) {
			handedOver(s, "n3")
			s.State.Transfer = raftfsm.Transfer{ID: 1, Candidate: "n2", Force: true, Failover: true}
			s.takesOver()
		}, "", does("skipwal")},
		{"or came from a primary that had not jumped yet", "n2", func(s *scene) {
			handedOver(s, "n2")
			s.State.Primary.Reserved = 1
			s.takesOver()
		}, "", does("skipwal")},
		{"but otherwise it is", "n2", func(s *scene) {
			handedOver(s, "n2")
			s.takesOver()
		}, "", does("propose Serve")},
		{"an agent that restarts in pause still jumps", "n2", func(s *scene) {
			listCDC(s)
			s.takesOver()
			s.State.Paused, s.State.Unfenced = true, []string{"n2"}
			s.decide()
			s.memory = Memory{}
		}, "", does("skipwal")},
		{"a slot that is itself beyond the jump cannot be saved, and is reported", "n1", func(s *scene) {
			keptOut(s).Confirmed = tip - 9
			s.decide()
			s.commit()
			warns(s, "has missed changes")
		}, "", does("occupy")},
		{"no slot is closed where nothing could open it again", "n2", func(s *scene) {
			s.Server.HidesCommands = true
			jumps(s)
		}, "", does("propose Serve")},
		{"of which a standby warns beforehand", "n2", func(s *scene) {
			listCDC(s)
			s.State.Slots.Streamed, s.Server.HidesCommands = []string{"cdc"}, true
			warns(s, "log_replication_commands")
		}, "", nil},
		{"a restart keeps clients out from its first moment", "n1", func(s *scene) {
			closed(s)
			s.decide()
			s.check("they are let in before", !s.plan.Setup.MembersOnly)
			s.serverDown("")
			s.decide()
			s.check("they are turned away", s.plan.Setup.MembersOnly)
		}, "in place", does("start writable")},
		{"an occupant that has died is replaced, while others work on", "n1", func(s *scene) {
			slot := closed(s)
			s.decide()
			slot.Active, slot.Occupied = false, false
			s.decide()
			s.check("they are let in", !s.plan.Setup.MembersOnly)
		}, "", does("occupy")},
		{"a client that stays away is missed", "n1", func(s *scene) {
			closed(s)
			s.pass(returnPatience)
			warns(s, "the slot cdc is closed")
		}, "", nil},
		{"one that asks for too much is kept out", "n1", func(s *scene) {
			keptOut(s).Asked = nil
			warns(s, "pg_replication_origin_advance('pg_' || s.oid, '"+(tip-10).String()+"')")
		}, "", nil},
		{"with the whole advice, whatever the name", "n1", func(s *scene) {
			name := strings.Repeat("n", 63)
			keptOut(s).Name, s.State.Settings.Slots[0].Name = name, name
			s.State.Slots = raftfsm.Slots{Made: []string{name}, Jumps: map[string]raftfsm.Jump{name: {To: at(1, 1<<48-2), Closed: true, Refused: 1<<48 - 1}}}
			warns(s, "and enable it")
		}, "", nil},
		{"also after somebody else has tried the slot", "n1", func(s *scene) {
			keptOut(s).Asked = new(wal.LSN(0))
			warns(s, "is kept out")
		}, "", nil},
		{"until it has been moved back", "n1", func(s *scene) { keptOut(s).Asked = new(tip - 10) }, "", does("propose ResumeSlot")},
		{"a slip in the settings opens no slot", "n1", func(s *scene) {
			slot := closed(s)
			slot.Active, slot.Occupied, s.State.Settings.Slots[0].Database = false, false, "shpo"
			s.decide()
			s.check("it goes by the server", s.plan.Actions[0].(Occupy).Slots[0].Database == "shop")
		}, "", does("occupy")},
		{"nor does a process that has it for long", "n1", func(s *scene) {
			closed(s).Occupied = false
			s.pass(ttl)
		}, "", does("occupy")},
		{"a closed slot is not altered, which would end its occupant", "n1", func(s *scene) {
			heldBack(s)
			slot := closed(s)
			slot.Active, slot.Occupied, slot.Unheld = false, false, true
			s.decide()
			s.check("it is left alone", !slices.ContainsFunc(s.plan.Actions, func(a Action) bool { _, ok := a.(PermanentSlots); return ok }))
			s.State.Settings.SynchronousMode = config.SyncOff
		}, "", does("occupy")},
		{"one that skips nothing is let in", "n1", func(s *scene) {
			closed(s).Asked = new(tip - 10)
			s.decide()
			s.commit()
			s.check("the slot is vacated", slices.Equal(s.plan.Actions[0].(Occupy).Vacate, []string{"cdc"}))
		}, "", does("occupy")},
	})
}

func TestClientOfAnOpenSlotIsCheckedWhenItReturns(t *testing.T) {
	returned := func(s *scene) *facts.Slot {
		s.State.Slots.Jumps = map[string]raftfsm.Jump{"cdc": {To: at(1, tip-10)}}
		return listCDC(s)
	}
	play(t, []scenario{
		{"a client that is not back yet is awaited", "n1", func(s *scene) { returned(s).Active = false }, "", nil},
		{"one that asks for too much is reported", "n1", func(s *scene) {
			returned(s).Asked = new(tip - 9)
			s.decide()
			s.commit()
			s.check("it warns", len(s.plan.Report.Warnings) == 1)
		}, "", nil},
		{"one that does not show what it asked for is not awaited for ever", "n1", func(s *scene) {
			returned(s)
			s.pass(ttl)
		}, "", does("propose ResumeSlot")},
		{"nor is that of a lost slot, whose successor will ask for more", "n1", func(s *scene) { returned(s).Lost = true }, "", does("propose ResumeSlot")},
		{"one that has read on through SQL is not reported", "n1", func(s *scene) {
			slot := returned(s)
			slot.Active, slot.Confirmed = false, tip
			s.decide()
			s.commit()
			s.check("it is silent", len(s.plan.Report.Warnings) == 0)
		}, "", nil},
	})
}
