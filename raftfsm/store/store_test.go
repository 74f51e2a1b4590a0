package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/transport"
)

const patience = 30 * time.Second

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for giveUp := time.Now().Add(patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(giveUp) {
			t.Fatal("gave up waiting until", what)
		}
	}
}

func within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

// peer keeps its port across restarts of its store.
type peer struct {
	*Store
	t      *testing.T
	node   raftfsm.Node
	config Config
}

func newPeer(t *testing.T, id string) *peer {
	keys, err := transport.DeriveKeys([]string{"secret"})
	must(t, err)
	port, err := transport.Listen("127.0.0.1:0", keys)
	must(t, err)
	port.Become(transport.Identity{Cluster: "cluster", Node: id}, func(string) bool { return false })
	p := &peer{
		t: t, node: raftfsm.Node{ID: id, Name: id, Address: port.Addr().String()},
		config: Config{Dir: filepath.Join(t.TempDir(), "raft"), Self: id, Port: port, Log: slog.New(slog.DiscardHandler), Changed: func() {}},
	}
	t.Cleanup(func() {
		p.stop()
		_ = port.Close()
	})
	return p
}

func (p *peer) start() {
	s, err := Open(p.config)
	must(p.t, err)
	p.Store = s
	p.config.Port.Handle(transport.Calls, func(conn net.Conn) { s.Methods().Serve(s.ctx, conn) })
}

func (p *peer) stop() {
	if p.Store != nil {
		p.config.Port.Handle(transport.Calls, nil)
		if err := p.Close(); err != nil {
			p.t.Error(err)
		}
		p.Store = nil
	}
}

func (p *peer) propose(command raftfsm.Command) error {
	return p.Propose(within(p.t, patience), command)
}

func note(message string) raftfsm.Command {
	return raftfsm.Record{Event: raftfsm.Event{Message: message}}
}

func noted(s *raftfsm.State, message string) bool {
	return slices.ContainsFunc(s.Events, func(e raftfsm.Event) bool { return e.Message == message })
}

func founder(t *testing.T) *peer {
	p := newPeer(t, "a")
	settings := config.DefaultSettings()
	settings.TTL = 2 * time.Second
	must(t, Found(p.config.Dir, raftfsm.Found{
		Cluster: raftfsm.Cluster{ID: "cluster"}, Settings: settings, Founder: p.node, History: wal.History{{Timeline: 1}},
	}))
	return p
}

// admit starts a peer that the state lists, and that Raft does not know yet.
func admit(t *testing.T, through *peer, id string) *peer {
	p := newPeer(t, id)
	must(t, through.propose(raftfsm.AddMember{Node: p.node}))
	must(t, Join(p.config.Dir, id, through.State()))
	p.start()
	return p
}

func leader(t *testing.T, peers ...*peer) (found *peer) {
	t.Helper()
	eventually(t, "there is a leader", func() bool {
		for _, found = range peers {
			if found.Status().Peers != nil {
				return true
			}
		}
		return false
	})
	return found
}

func follower(t *testing.T, peers ...*peer) *peer {
	return peers[(slices.Index(peers, leader(t, peers...))+1)%len(peers)]
}

func trio(t *testing.T) []*peer {
	peers := []*peer{founder(t)}
	peers[0].start()
	for _, id := range []string{"b", "c"} {
		p := admit(t, peers[0], id)
		peers = append(peers, p)
		eventually(t, id+" votes", func() bool { return leader(t, peers...).AddPeer(within(t, patience), p.node, true) == nil })
		eventually(t, id+" has the log", func() bool { return p.Status().Applied >= p.State().Index })
	}
	return peers
}

func TestAFollowerForwards(t *testing.T) {
	t.Parallel()
	peers := trio(t)
	p := follower(t, peers...)
	if must(t, p.propose(note("forwarded"))); !noted(p.State(), "forwarded") {
		t.Error("Propose returned before State showed the outcome")
	}
	for _, other := range peers {
		eventually(t, "all have the entry", func() bool { return noted(other.State(), "forwarded") })
	}

	for revision, conflict := range map[uint64]bool{1: false, 7: true} {
		err := p.propose(raftfsm.Release{Expect: raftfsm.Expect{Revision: revision, From: "b"}})
		if _, refused := errors.AsType[Refusal](err); !refused || errors.Is(err, raftfsm.ErrConflict) != conflict {
			t.Errorf("a release at revision %d: %v", revision, err)
		}
	}

	dead := leader(t, peers...)
	p = peers[(slices.Index(peers, dead)+1)%len(peers)]
	dead.stop()
	must(t, p.propose(note("through the next leader")))
}

func TestStateNeverGoesBack(t *testing.T) {
	t.Parallel()
	peers := trio(t)
	p := follower(t, peers...)
	must(t, p.propose(note("kept")))
	index := p.State().Index
	for _, other := range peers {
		other.stop()
	}
	check := func() {
		if s, err := Load(p.config.Dir, p.node.ID); err != nil || s.Index < index {
			t.Errorf("the stored state went back from %d: %+v, %v", index, s, err)
		}
	}
	p.config.Changed = check
	p.start()
	if err := p.Propose(within(t, 300*time.Millisecond), note("alone")); !errors.Is(err, ErrNoQuorum) {
		t.Errorf("Propose without a quorum: %v", err)
	}
	if status := p.Status(); status.Leader != "" || status.Applied != 0 || !noted(p.State(), "kept") {
		t.Errorf("without a quorum: %+v, %+v", status, p.State())
	}

	peers[(slices.Index(peers, p)+1)%len(peers)].start()
	eventually(t, "the log is replayed", func() bool {
		if s := p.State(); s.Index < index {
			t.Fatalf("State went back from %d to %d", index, s.Index)
		}
		return p.Status().Applied >= index
	})
}

func TestSnapshots(t *testing.T) {
	t.Parallel()
	a := founder(t)
	a.start()
	late := admit(t, a, "b")
	for i := range 5 {
		must(t, a.propose(note(fmt.Sprint(i))))
	}
	reloadable := a.raft.ReloadableConfig()
	reloadable.TrailingLogs = 0
	must(t, a.raft.ReloadConfig(reloadable))
	must(t, a.raft.Snapshot().Error())
	index := a.State().Index
	if err := a.disk.GetLog(index, &raft.Log{}); !errors.Is(err, raft.ErrLogNotFound) {
		t.Fatalf("the log was not compacted: %v", err)
	}

	a.stop()
	a.start()
	if restored := a.fsm.state.Load(); restored.Index != index || !noted(restored, "4") {
		t.Fatalf("restored %+v, want index %d", restored, index)
	}

	must(t, leader(t, a).AddPeer(within(t, patience), late.node, false))
	must(t, a.propose(note("after")))
	eventually(t, "the late joiner has caught up", func() bool { return noted(late.State(), "after") })
	if own := late.fsm.state.Load(); !noted(own, "0") || late.raft.Stats()["last_snapshot_index"] == "0" {
		t.Errorf("the late joiner has no snapshot: %+v", own)
	}
	late.stop()
	must(t, Check(late.config.Dir, "b"))
	if voter, known := leader(t, a).Status().Peers["b"]; voter || !known {
		t.Errorf("peers: %v", a.Status().Peers)
	}
	must(t, a.RemovePeer(within(t, patience), "b"))
	if peers := leader(t, a).Status().Peers; len(peers) != 1 {
		t.Errorf("peers after the removal: %v", peers)
	}
}

func TestFetchNeedsNoRaft(t *testing.T) {
	t.Parallel()
	a := founder(t)
	a.start()
	b := admit(t, a, "b")
	must(t, a.propose(note("news")))
	eventually(t, "the state is fetched", func() bool {
		b.Fetch(raftfsm.Member{Node: a.node}, func(error) {})
		return noted(b.State(), "news")
	})
}

func TestOpenRefusesADamagedDirectory(t *testing.T) {
	t.Parallel()
	for _, test := range []struct{ name, file, content, want string }{
		{"missing log", logFile, "missing", "raft.db is damaged"},
		{"empty log", logFile, "", "raft.db is damaged"},
		{"garbled log", logFile, strings.Repeat("x", 1<<14), "raft.db"},
		{"cut state", stateFile, `{"owner":"a","sta`, "damaged"},
	} {
		t.Run(test.name, func(t *testing.T) {
			p := founder(t)
			path := filepath.Join(p.config.Dir, test.file)
			if must(t, os.Remove(path)); test.content != "missing" {
				must(t, os.WriteFile(path, []byte(test.content), 0o600))
			}
			// A refusal must not leave behind what makes the next try pass.
			for range 2 {
				var err error
				if p.Store, err = Open(p.config); err == nil || !strings.Contains(err.Error(), test.want) {
					t.Fatalf("got %v, want %q", err, test.want)
				}
			}
		})
	}
}

func TestNothingIsAppliedPastAnUnreadableEntry(t *testing.T) {
	f := newFSM(newView(Config{}, &raftfsm.State{}))
	readable, err := raftfsm.Encode(raftfsm.Found{Cluster: raftfsm.Cluster{ID: "cluster"}}, time.Now())
	must(t, err)
	f.Apply(&raft.Log{Index: 1, Data: []byte(`{"format":2}`)})
	if f.Apply(&raft.Log{Index: 2, Data: readable}); f.state.Load().Index != 0 {
		t.Error("the next entry was applied")
	}
	if _, err := f.Snapshot(); !errors.Is(err, raftfsm.ErrUnreadable) {
		t.Errorf("Snapshot: %v", err)
	}
	if err := f.Restore(io.NopCloser(strings.NewReader(`{"format":2}`))); !errors.Is(err, raftfsm.ErrUnreadable) {
		t.Errorf("Restore: %v", err)
	}
}

func TestTheViewTakesOnlyNewerStatesOfItsCluster(t *testing.T) {
	ours := raftfsm.Cluster{ID: "ours"}
	start := &raftfsm.State{Format: raftfsm.Format, Index: 5, Cluster: ours}
	for _, state := range []*raftfsm.State{
		nil,
		{Format: raftfsm.Format, Index: 4, Cluster: ours},
		{Format: raftfsm.Format + 1, Index: 6, Cluster: ours},
		{Format: raftfsm.Format, Index: 6, Cluster: raftfsm.Cluster{ID: "theirs"}},
	} {
		v := newView(Config{}, start)
		if v.offer(state); v.newest != start {
			t.Errorf("took %+v", state)
		}
	}
}

func TestOnlyALeaderHasALongerTimeout(t *testing.T) {
	peers := trio(t)
	const timeout = 500 * time.Millisecond
	first, next := leader(t, peers...), follower(t, peers...)
	first.paceHeartbeats(timeout)
	if own := first.raft.ReloadableConfig().HeartbeatTimeout; own <= timeout || own/5 > timeout-200*time.Millisecond {
		t.Errorf("with a timeout of %s, the leader's heartbeats are up to %s apart", timeout, own/5)
	}
	eventually(t, "another leads", func() bool {
		return first.HandLeadership(within(t, patience), next.node) == nil || first.Status().Leader != first.node.ID
	})
	usual := raftConfig("", first.State().Settings.TTL).HeartbeatTimeout
	eventually(t, "the old leader has the usual timeout", func() bool { return first.raft.ReloadableConfig().HeartbeatTimeout == usual })
}
