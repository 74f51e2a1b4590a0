package agent

import (
	"io/fs"
	"maps"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/raftfsm/store"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func threeMembers(self string) *raftfsm.State {
	state := &raftfsm.State{Format: raftfsm.Format, Cluster: raftfsm.Cluster{ID: "old"}, Settings: config.DefaultSettings()}
	for i, id := range []string{self, "b", "c"} {
		name := "abc"[i : i+1]
		state.Members = append(state.Members, raftfsm.Member{Node: raftfsm.Node{ID: id, Name: name, Address: name + ":1"}})
		state.Lock.Electorate.Voters = append(state.Lock.Electorate.Voters, id)
	}
	return state
}

// voterRecord is the state_dir of the member a, which has promised.
func voterRecord(t *testing.T) *record {
	r, err := openRecord(t.TempDir(), "a")
	must(t, err)
	must(t, store.Join(r.path(raftDir), r.get().ID, threeMembers(r.get().ID)))
	must(t, writeVersioned(r.path(promiseFile), lease.Record{Epoch: 77, TTL: time.Second}))
	must(t, r.update(func(n *nodeRecord) { n.Voted = true }))
	return r
}

func filesIn(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	must(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := fs.ReadFile(os.DirFS(dir), path)
		files[path] = string(content)
		return err
	}))
	return files
}

func TestADamagedFileKeepsTheNodeOutAndChangesNothing(t *testing.T) {
	healthy := voterRecord(t)
	for _, name := range []string{recordFile, promiseFile, "raft/state.json", "raft/raft.db"} {
		path, whole := healthy.path(name), filesIn(t, healthy.dir)[name]
		harms := map[string]string{"missing": "", "empty": "", "cut": whole[:len(whole)/3], "zeroed": strings.Repeat("\x00", len(whole))}
		if name == promiseFile {
			harms["a lower epoch"] = strings.Replace(whole, `"epoch":77`, `"epoch":76`, 1)
		}
		for how, content := range harms {
			if must(t, os.Remove(path)); how != "missing" {
				must(t, os.WriteFile(path, []byte(content), 0o600))
			}
			before := filesIn(t, healthy.dir)
			r, err := openRecord(healthy.dir, "a")
			must(t, err)
			way := "`pgha join b:1 c:1`"
			if name == "raft/state.json" {
				way = "`pgha join ADDRESS`" // this log has no state to tell who the others are
			}
			if said := r.whyOutside().Error(); r.isMember() || !strings.HasPrefix(said, path+" is damaged") || !strings.Contains(said, way) {
				t.Errorf("%s, %s: member %t, %q", name, how, r.isMember(), said)
			}
			if !maps.Equal(filesIn(t, healthy.dir), before) {
				t.Errorf("%s, %s: state_dir was changed", name, how)
			}
			must(t, os.WriteFile(path, []byte(whole), 0o600))
		}
	}
	if r, err := openRecord(healthy.dir, "a"); err != nil || !r.isMember() || r.get() != healthy.get() {
		t.Errorf("with its files put back: %v", err)
	}
}

func TestARecoveryThatIsCutShortEndsInOneClusterOrTheOther(t *testing.T) {
	steps := []func(r *record) error{
		func(r *record) error { return durable.Mkdir(r.path(nextRaftDir + ".new")) },
		func(r *record) error {
			old := threeMembers(r.get().ID)
			return store.Refound(r.path(nextRaftDir), old.Refound(raftfsm.Refounding{Cluster: raftfsm.Cluster{ID: "new"}, Survivor: old.Members[0].Node}, time.Now()))
		},
		func(r *record) error { _, err := r.setAside(); return err },
		func(r *record) error { return r.update(func(n *nodeRecord) { n.Voted = false }) },
		(*record).finishSwap,
	}
	for last := range steps {
		r := voterRecord(t)
		old := filesIn(t, r.path(raftDir))
		for _, step := range steps[:last+1] {
			must(t, step(r))
		}
		r, err := openRecord(r.dir, "a")
		must(t, err)
		state, err := store.Load(r.path(raftDir), r.get().ID)
		must(t, err)
		cluster, kept := "new", raftDir+".aside-1"
		if last == 0 {
			cluster, kept = "old", raftDir
		}
		if !r.isMember() || state.Cluster.ID != cluster || !maps.Equal(filesIn(t, r.path(kept)), old) {
			t.Errorf("after step %d: in the cluster %q, %v", last, state.Cluster.ID, r.whyOutside())
		}
	}
}

func TestTheAddressBookStandsInUntilTheRecordChanges(t *testing.T) {
	state, book := threeMembers("a"), newAddressBook("a", whereabouts{"a:2", 1})
	b := &state.Members[1]
	expect := func(what string, moved, wantMoved bool, address string) {
		t.Helper()
		if got := book.locate(*b); moved != wantMoved || got != address {
			t.Errorf("%s: moved %t, to %s", what, moved, got)
		}
	}
	learn := func(address string, boot uint64) bool {
		return book.learn(state, map[string]whereabouts{"b": {address, boot}, "a": {"a:9", 9}, "stranger": {"s:1", 1}})
	}
	expect("no news", learn("b:1", 4), false, "b:1")
	expect("news", learn("b:2", 5), true, "b:2")
	expect("older news", learn("b:1", 4), false, "b:2")
	if news := book.news(state); !maps.Equal(news, map[string]whereabouts{"a": {"a:2", 1}, "b": {"b:2", 5}}) {
		t.Errorf("it passes on %v", news)
	}
	b.Address = "b:3"
	expect("the record changes", learn("b:2", 5), false, "b:3")
	b.Address = "b:1"
	expect("the record changes back", false, false, "b:1")
	learn("b:1", 6)
	if news := book.news(state); len(news) != 1 {
		t.Errorf("with nothing new, it passes on %v", news)
	}
}
