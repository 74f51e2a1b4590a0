package store

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/raftfsm"
)

// seasoned is a stopped peer with a snapshot, and later entries on several pages.
func seasoned(t *testing.T) *peer {
	p := founder(t)
	p.start()
	for i := range 12 {
		must(t, p.propose(note(fmt.Sprint(i, strings.Repeat(" padding", 60)))))
		if i == 1 {
			reloadable := p.raft.ReloadableConfig()
			reloadable.TrailingLogs = 2
			must(t, p.raft.ReloadConfig(reloadable))
			must(t, p.raft.Snapshot().Error())
		}
	}
	p.stop()
	return p
}

// memory is all that a peer must not forget.
type memory struct {
	state    *raftfsm.State
	snapshot []byte
	entries  []string
	votes    map[string][]byte
}

// recall also writes, as Raft would: a flaw among the free pages shows only then.
func recall(t *testing.T, dir string) (m memory) {
	t.Helper()
	var err error
	m.state, err = Load(dir, "a")
	must(t, err)
	d, err := openDisk(dir, false)
	must(t, err)
	m.votes = maps.Clone(d.votes)
	must(t, errors.Join(d.storeVotes(d.votes), d.Close()))
	var logs []raft.Log
	m.snapshot, logs, err = readLog(dir)
	must(t, err)
	for _, log := range logs {
		m.entries = append(m.entries, fmt.Sprint(log.Index, log.Term, log.Type, string(log.Data)))
	}
	return m
}

// corruptions yields harmed copies of a file. Pages are harmed most where their structure is.
func corruptions(file []byte, yield func(how string, harmed []byte)) {
	random := rand.New(rand.NewPCG(1, 2))
	overwrite := func(at, length int, with func() byte) []byte {
		harmed := slices.Clone(file)
		for i := at; i < min(at+length, len(file)); i++ {
			harmed[i] = with()
		}
		return harmed
	}
	zero, noise := func() byte { return 0 }, func() byte { return byte(random.Uint32()) }
	flip := func(at int) {
		yield(fmt.Sprint("a bit flipped at ", at), overwrite(at, 1, func() byte { return file[at] ^ 1<<random.IntN(8) }))
	}
	yield("zeroed", make([]byte, len(file)))
	yield("garbled", overwrite(0, len(file), noise))
	used := len(bytes.TrimRight(file, "\x00"))
	for range 20 {
		at := random.IntN(used)
		yield(fmt.Sprint("cut at ", at), file[:at])
		yield(fmt.Sprint("noise at ", at), overwrite(at, 1+random.IntN(512), noise))
		flip(at)
	}
	for at, size := 0, os.Getpagesize(); at < used; at += size {
		yield(fmt.Sprint("cut at ", at), file[:at])
		yield(fmt.Sprint("a page zeroed at ", at), overwrite(at, size, zero))
		if len(file) < 4*size {
			continue
		}
		harmed, from := slices.Clone(file), random.IntN(used/size)*size
		copy(harmed[at:], file[from:from+size])
		yield(fmt.Sprint("the page at ", from, " written at ", at), harmed)
		yield(fmt.Sprint("an entry less at ", at), overwrite(at+10, 1, func() byte { return file[at+10] - 1 }))
		for offset := 0; offset < 80; offset += 8 {
			flip(at + offset)
		}
	}
}

func TestDamageIsNamedOrHarmless(t *testing.T) {
	t.Parallel()
	dir := seasoned(t).config.Dir
	want := recall(t, dir)
	if want.snapshot == nil || len(want.entries) < 10 || len(want.votes) != 3 {
		t.Fatalf("too little to damage: %+v", want)
	}
	files := map[string][]byte{}
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path], err = os.ReadFile(path)
		}
		return err
	}))

	var tried, found int
	for path, file := range files {
		judge := func(how string) {
			tried++
			err := Check(dir, "a")
			if damage, ok := errors.AsType[durable.Damage](err); ok && strings.HasPrefix(path, damage.Path) {
				found++
			} else if err != nil {
				t.Fatalf("%s, %s: %v", path, how, err)
			} else if !reflect.DeepEqual(recall(t, dir), want) {
				t.Fatalf("%s, %s: it passes, and something is forgotten", path, how)
			}
		}
		must(t, os.Remove(path))
		judge("missing")
		if state, err := Salvage(dir); err != nil || !reflect.DeepEqual(state.Events, want.state.Events) {
			t.Errorf("without %s, Salvage gives %+v, %v", path, state, err)
		}
		corruptions(file, func(how string, harmed []byte) {
			must(t, os.WriteFile(path, harmed, 0o600))
			judge(how)
		})
		must(t, os.WriteFile(path, file, 0o600))
		must(t, Check(dir, "a"))
	}
	t.Logf("%d corruptions of %d files: %d named, the others harmless", tried, len(files), found)

	must(t, os.RemoveAll(filepath.Join(dir, snapshotsDir)))
	if err := Check(dir, "a"); err == nil || !strings.Contains(err.Error(), "no snapshot reaches") {
		t.Errorf("without its snapshots: %v", err)
	}
}

func TestAnotherNodesStateIsDamageButANewerFormatIsNot(t *testing.T) {
	t.Parallel()
	dir := founder(t).config.Dir
	if _, ok := errors.AsType[durable.Damage](Check(dir, "b")); !ok {
		t.Errorf("another node's state: %v", Check(dir, "b"))
	}
	must(t, durable.WriteSealed(filepath.Join(dir, stateFile), raftfsm.Format+1, "anything"))
	err := Check(dir, "a")
	if _, ok := errors.AsType[durable.Damage](err); ok || err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("a newer format: %v", err)
	}
}

func TestEveryLogThatBoltWritesPasses(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "raft")
	must(t, Join(dir, "a", &raftfsm.State{}))
	random := rand.New(rand.NewPCG(3, 4))
	first, next := uint64(1), uint64(1)
	for step := range 100 {
		d, err := openDisk(dir, false)
		if err != nil {
			t.Fatalf("after %d steps: %v", step, err)
		}
		switch cut := first + random.Uint64N(next-first+1); random.IntN(8) {
		case 0:
			err, first = d.DeleteRange(first, cut-1), cut
		case 1:
			err, next = d.DeleteRange(cut, next), cut
		case 2:
			err = d.SetUint64([]byte("term"), next)
		default:
			var logs []*raft.Log
			for range 1 + random.IntN(1<<random.IntN(8)) {
				logs = append(logs, &raft.Log{Index: next, Data: make([]byte, random.IntN(1<<random.IntN(15)))})
				next++
			}
			err = d.StoreLogs(logs)
		}
		must(t, errors.Join(err, d.Close()))
	}
}

func TestALeaderWhoseLogIsCutUnderItFallsSilent(t *testing.T) {
	t.Parallel()
	peers := trio(t)
	hurt := leader(t, peers...)
	others := slices.DeleteFunc(slices.Clone(peers), func(p *peer) bool { return p == hurt })
	store := hurt.Store
	hurt.Store = nil // its Close cannot succeed
	defer func() { _ = store.Close() }()
	path := filepath.Join(hurt.config.Dir, logFile)

	must(t, os.Truncate(path, 0))

	_ = store.Propose(within(t, 100*time.Millisecond), note("touches the log"))
	eventually(t, "it names the file", func() bool { return strings.Contains(store.Status().Problem, path+" is damaged") })
	must(t, leader(t, others...).propose(note("the others go on")))
}
