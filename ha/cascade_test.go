package ha

import (
	"testing"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

func TestCascade(t *testing.T) {
	from := func(s *scene, id, name string) { s.tag(id, func(t *config.Tags) { t.ReplicateFrom = name }) }
	streams := func(s *scene, name string) {
		s.t.Helper()
		s.decide()
		s.check("it streams from "+name, s.plan.Setup.Upstream.Name == name)
	}
	play(t, []scenario{
		{"a tagged standby streams through its relay", "n3", func(s *scene) {
			from(s, "n3", "n2")
			s.Server.Upstream.Host = "n2"
			streams(s, "n2")
			s.check("it stays out of the synchronous rule", s.plan.Report.Retiring)
		}, "follows n1 through n2", nil},
		{"but not through one that has no stream", "n3", func(s *scene) {
			from(s, "n3", "n2")
			s.peer("n2", func(r *Report) { r.State = StateWaiting })
			streams(s, "n1")
		}, "follows n1", nil},
		{"nor in a ring", "n3", func(s *scene) {
			from(s, "n3", "n2")
			from(s, "n2", "n3")
			streams(s, "n1")
		}, "follows n1", nil},
		{"nor while commits wait for it", "n3", func(s *scene) {
			from(s, "n3", "n2")
			s.State.Settings.SynchronousMode, s.State.Sync.Rule = config.SyncOn, raftfsm.Rule{Standbys: []string{"n3"}, Count: 1}
			streams(s, "n1")
		}, "", nil},
		{"a relay that gives it nothing is left for a while", "n3", func(s *scene) {
			from(s, "n3", "n2")
			s.Server.Upstream = facts.Address{}
			s.pass(relayPatience)
			streams(s, "n1")
			s.Now = s.Now.Add(relayRest)
			streams(s, "n2")
		}, "", nil},
		{"a delay that no tag accounts for bars a standby", "n2", func(s *scene) {
			s.Server.Delayed = true
			s.primaryDies()
			s.pass(time.Hour)
		}, "", nil},
	})
}

func TestCloneCommands(t *testing.T) {
	empty := func(s *scene, commands ...config.Restore) {
		s.serverDown("")
		s.Data, s.Work, s.Restores = facts.Data{Empty: true}, Work{}, commands
		s.primaryDies()
		s.pass(ttl)
	}
	play(t, []scenario{
		{"a command needs no primary", "n2", func(s *scene) { empty(s, config.Restore{"restore"}) }, "restores a backup", does("clone")},
		{"unless it copies from one", "n2", func(s *scene) { empty(s, config.Restore{"copy", "{source}"}) }, "waits for a primary", nil},
		{"a member that is recorded as having every commit takes no backup", "n2", func(s *scene) {
			s.State.Sync.Standbys, s.State.Sync.Count = []string{"n2"}, 1
			empty(s, config.Restore{"restore"})
		}, "waits for a primary", nil},
	})
	s := newScene(t, "n3")
	s.n2Serves()
	for backup, ok := range map[wal.Position]bool{at(1, tip-1): true, at(2, tip+1): true, at(1, tip+1): false, at(3, tip): false} {
		s.check("the verdict on a backup from "+backup.String(), (CheckBackup(s.State, "42", backup) == nil) == ok)
	}
	s.check("another database is refused", CheckBackup(s.State, "43", at(1, 0)) != nil)
}
