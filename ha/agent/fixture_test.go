package agent

import (
	"archive/zip"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/raftfsm/store"
	"github.com/pgha/pgha/transport"
)

// A fixture never changes once it is released. To add one of the current format:
// make test-integration RUN=MakeFixture TESTFLAGS=-tags=fixture
func TestEveryReleasedStateDirOpens(t *testing.T) {
	paths, err := filepath.Glob("testdata/state_dir-*.zip")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no fixture: %v", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) { openFixture(t, path) })
	}
}

// openFixture reads the state_dir of n2, which took over from n1 after a
// snapshot, and then changed a setting.
func openFixture(t *testing.T, path string) {
	equal := func(what string, got, want any) {
		t.Helper()
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, want %+v", what, got, want)
		}
	}
	archive, err := zip.OpenReader(path)
	must(t, err)
	defer archive.Close()
	dir := t.TempDir()
	must(t, os.CopyFS(dir, archive))

	r, err := openRecord(dir, "n2")
	must(t, err)
	if !r.isMember() {
		t.Fatal(r.whyOutside())
	}
	id := r.get().ID
	equal("the record", []any{r.get().Voted, r.get().Work.Stage}, []any{true, ha.StageWhole})
	var promise lease.Record
	var lastGood serverSettings
	must(t, readVersioned(r.path(promiseFile), &promise))
	must(t, readVersioned(r.path(lastGoodFile), &lastGood))
	equal("the last good parameters", lastGood.Parameters, map[string]string{"shared_buffers": "16MB"})

	keys, err := transport.DeriveKeys([]string{"secret"})
	must(t, err)
	port, err := transport.Listen("127.0.0.1:0", keys)
	must(t, err)
	defer port.Close()
	peer, err := store.Open(store.Config{
		Dir: r.path(raftDir), Self: id, Port: port, Log: slog.New(slog.DiscardHandler), Changed: func() {},
		Locate: func(raftfsm.Member) string { return port.Addr().String() }, // it must not call the recorded addresses
	})
	must(t, err)
	s, snapshot := peer.State(), peer.Status().Applied
	must(t, peer.Close())
	equal("a snapshot, and entries after it", 256 <= snapshot && snapshot < s.Index, true)
	replayed, err := store.Replay(r.path(raftDir))
	must(t, err)
	equal("the log, applied to the snapshot", replayed, s)

	equal("voters", s.Names(s.Lock.Electorate.Voters), []string{"n1", "n2", "w1"})
	equal("data members", s.Names(s.Lock.Electorate.Data), []string{"n1", "n2"})
	equal("witness", s.Members[2].Witness, true)
	equal("the lock", []any{s.Lock.Holder, s.Lock.Served, s.Lock.Epoch > 1}, []any{id, true, true})
	equal("the promise", promise, lease.Record{Epoch: s.Lock.Epoch, TTL: s.Settings.TTL})
	equal("the primary", []any{s.Primary.ID, s.Primary.History.Current(), s.Timelines[1].Member}, []any{id, uint32(2), "n2"})
	equal("the settings", []any{s.SettingsVersion, s.Settings.SynchronousMode, s.Settings.Parameters["work_mem"]}, []any{uint64(2), config.SyncOn, "5MB"})
	equal("the database", s.Cluster.Major >= 14 && s.Cluster.SystemID != "" && s.Cluster.ReplicationPassword != "", true)
	for _, kind := range []string{"init", "join", "pause", "failover", "config"} {
		equal("an event of kind "+kind, slices.ContainsFunc(s.Events, func(e raftfsm.Event) bool { return e.Kind == kind }), true)
	}
}
