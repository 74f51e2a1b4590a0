package ha

import (
	"testing"
	"time"

	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
)

func TestRejoining(t *testing.T) {
	returns := func(s *scene, extra wal.LSN) {
		s.restartAgent()
		s.serverDown("exited")
		s.Data.Position.LSN += extra
		s.n2Serves()
	}
	forked := func(s *scene) { returns(s, 8) }
	rewinds := does("rewind to 0/5000000")
	play(t, []scenario{
		{"an old primary with no fork just follows", "n1", func(s *scene) {
			returns(s, 0)
			s.decide()
			s.check("n2 is the upstream", s.plan.Setup.Upstream.ID == "n2")
		}, "as a standby", does("start standby")},
		{"one that forked is rewound", "n1", forked, "rewinds to n2", rewinds},
		{"but only after the source's checkpoint", "n1", func(s *scene) {
			forked(s)
			s.peer("n2", func(r *Report) { r.Checkpoint = at(1, 0) })
		}, "waits for a checkpoint on n2", nil},
		{"and never on the word of a state that no primary confirms", "n1", func(s *scene) {
			forked(s)
			s.peer("n2", func(r *Report) { r.Epoch = 3 })
			s.pass(ttl)
		}, "as a standby", does("start standby")},
		{"with use_pg_rewind off it stays stopped", "n1", func(s *scene) {
			s.State.Settings.UsePgRewind = false
			forked(s)
		}, "run `pgha rewind n1`", nil},
		{"until it is asked", "n1", func(s *scene) {
			s.State.Settings.UsePgRewind, s.Request = false, RequestRewind
			forked(s)
		}, "rewinds", rewinds},
		{"a fork that cannot be saved keeps it stopped", "n1", func(s *scene) {
			forked(s)
			s.Jobs[JobRewind] = Job{Ended: s.Now, Err: "disk full"}
		}, "stays stopped: disk full", nil},
		{"a forked standby is stopped without a restartpoint", "n3", func(s *scene) {
			s.Data.Position.LSN += 8
			s.n2Serves()
		}, "has forked", does("stop immediate")},
		{"a recovered fork is not rewound onto a history that has outgrown it", "n1", func(s *scene) {
			forked(s)
			s.Work = Work{Stage: StageRecovered, End: at(1, tip-8)}
		}, "run `pgha reinit n1`", nil},
		{"an interrupted rewind is never started", "n2", func(s *scene) {
			s.serverDown("")
			s.Work.Stage = StageRewinding
		}, "clones from n1", does("clone")},
		{"a new member clones", "n2", func(s *scene) {
			s.serverDown("")
			s.Work, s.Data = Work{}, facts.Data{Empty: true}
		}, "clones from n1", does("clone")},
		{"an emptied one does not", "n2", func(s *scene) {
			s.serverDown("")
			s.Data = facts.Data{Empty: true}
		}, "perhaps not mounted", nil},
		{"another cluster's server is left alone", "n2", func(s *scene) {
			s.Data.SystemID, s.Data.Standby = "7", false
		}, "system identifier is 7, not 42", nil},
		{"data that was written to on the primary's timeline is not trusted", "n2", func(s *scene) {
			s.serverDown("")
			s.Data.RanAsPrimary = true
		}, "without the lease, on another member's timeline", nil},
		{"nor is a timeline number that means something else", "n3", func(s *scene) {
			s.serverDown("")
			s.n2Serves()
			s.Data.Position, s.Data.History = at(2, tip), wal.History{at(1, 0), at(2, tip-8)}
		}, "not the cluster's timeline of that number", nil},
		{"a stopped standby is started", "n2", func(s *scene) { s.serverDown("exited") }, "as a standby", does("start standby")},
		{"one that does not start says why, and rests", "n2", func(s *scene) {
			s.Server.Run, s.Jobs[JobStart] = 2, Job{Began: s.Now}
			s.serverDown("exited with status 1 (bad line)")
			s.decide()
			s.check("it is no candidate", s.plan.Report.Unfit != "")
		}, "does not start: exited with status 1 (bad line)", nil},
		{"one whose WAL is gone asks for a reinit", "n2", func(s *scene) {
			s.Server.Upstream = facts.Address{}
			s.peer("n1", func(r *Report) { r.Oldest = tip + 1 })
			s.pass(time.Minute)
		}, "run `pgha reinit n2`", nil},
	})
}

func TestSlots(t *testing.T) {
	play(t, []scenario{
		{"a missing one is made, a former member's dropped, a stranger's kept", "n1", func(s *scene) {
			s.Server.Slots = []facts.Slot{s.Server.Slots[0], {Name: "pgha_old_1"}, {Name: "backup"}}
		}, "", does("slots drop [pgha_old_1] create [pgha_n3_n3] advance map[]")},
		{"a standby advances them to the member's checkpoint", "n2", func(s *scene) {
			s.Server.Replayed, s.Server.Slots[0].Restart = tip, 8
			s.peer("n1", func(r *Report) { r.Checkpoint.LSN = 16 })
		}, "", does("slots drop [] create [] advance map[pgha_n1_n1:0/10]")},
		{"a lost one draws a warning while its member is away", "n1", func(s *scene) {
			s.silent["n3"] = true
			s.pass(ttl)
			s.Server.Slots[1].Lost = true
			s.decide()
			s.check("it warns", len(s.plan.Report.Warnings) == 1)
		}, "", nil},
		{"and is made anew when it is back", "n1", func(s *scene) { s.Server.Slots[1].Lost = true },
			"", does("slots drop [pgha_n3_n3] create [pgha_n3_n3] advance map[]")},
		{"with use_slots off there are none", "n1", func(s *scene) { s.State.Settings.UseSlots = false },
			"", does("slots drop [pgha_n2_n2 pgha_n3_n3] create [] advance map[]")},
	})
}
