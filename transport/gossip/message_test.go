package gossip

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/transport"
)

// offline is a member with no network, whose clock and packets the test handles.
func offline(id string, boot uint64, began time.Time) *member {
	m := &member{}
	m.Gossip = &Gossip{began: began, peers: map[string]*peer{}, cfg: Config{
		Self: transport.Identity{Node: id}, Boot: boot,
		Receive: func(from, kind string, body json.RawMessage) {
			m.heard = append(m.heard, from+" "+kind+" "+string(body))
		},
	}}
	return m
}

func (m *member) write(to *member, kind string, now time.Time) []byte {
	m.peer(to.cfg.Self.Node)
	return m.pack(to.cfg.Self.Node, kind, []byte("1"), now).message
}

func TestARecordingIsNotHeard(t *testing.T) {
	now := time.Now()
	a, b := offline("a", 1, now), offline("b", 1, now)
	// A minute of beats, acks and reports. b hears only the first half.
	var recording [][]byte
	for tick := range 200 {
		now = now.Add(300 * time.Millisecond)
		a.receive(b.write(a, "report", now), now)
		for _, kind := range []string{"beat", "ack", "report"} {
			recording = append(recording, a.write(b, kind, now))
			if tick < 100 {
				b.receive(recording[len(recording)-1], now)
			}
		}
	}
	if len(b.heard) != 300 {
		t.Fatalf("b heard %d of 300 live messages", len(b.heard))
	}

	// a is dead now.
	now = now.Add(freshFor)
	for name, listener := range map[string]*member{"its recipient": b, "its restarted recipient": offline("b", 2, now), "another member": offline("c", 7, now)} {
		listener.heard = nil
		listener.write(a, "report", now)
		for i, message := range slices.Concat(recording, recording) {
			listener.receive(message, now.Add(time.Duration(i)*100*time.Millisecond))
		}
		if len(listener.heard) > 0 {
			t.Errorf("%s took %d recorded messages for live", name, len(listener.heard))
		}
	}
}

func TestAOneWayLinkKeepsWorking(t *testing.T) {
	now := time.Now()
	a, b := offline("a", 1, now), offline("b", 1, now)
	a.receive(b.write(a, "report", now), now)
	for range 60 {
		now = now.Add(time.Second)
		b.receive(a.write(b, "beat", now), now)
	}
	if len(b.heard) != 60 {
		t.Errorf("b heard %d of 60 messages", len(b.heard))
	}
}

func TestADoubtedMessageIsRepeated(t *testing.T) {
	now := time.Now()
	a, b := offline("a", 1, now), offline("b", 1, now)
	a.peer("b")
	a.Send("report", 1)
	now = a.peers["b"].sent["report"].at
	a.peers["b"].sent["beat"] = departure{[]byte("2"), now.Add(-repeatFor)}
	packets, to, fresh := []packet{{message: a.write(b, "report", now)}}, b, false
	for _, want := range []string{"report false", "doubt false", "report true"} {
		var e envelope
		if len(packets) != 1 || json.Unmarshal(packets[0].message, &e) != nil {
			t.Fatalf("%d packets in place of %q", len(packets), want)
		}
		if fresh, packets = to.judge(e, now); fmt.Sprint(e.Kind, " ", fresh) != want {
			t.Fatalf("got %s %t, want %s", e.Kind, fresh, want)
		}
		to = map[*member]*member{a: b, b: a}[to]
	}
	if len(packets) > 0 {
		t.Error("the exchange goes on")
	}
}

func TestRotationChangesWhichPacketsOpen(t *testing.T) {
	t.Parallel()
	wire, a, b, thief := newTap(t), start(t, "x", "a", 1, "old"), start(t, "x", "b", 1, "old"), start(t, "x", "thief", 1, "old")
	var want []string
	for _, secrets := range []string{"old new", "new old spare", "new spare"} {
		for _, m := range []*member{a, b} {
			_, err := m.cfg.Keys.Rotate(strings.Fields(secrets), func(*transport.Keys) error { return nil })
			must(t, err)
			wire.deliver(b, wire.capture(a, b, "beat", len(want)))
			want = append(want, fmt.Sprint("a beat ", len(want)))
			wantHeard(t, b, want...)
		}
	}
	wire.deliver(b, wire.capture(thief, b, "beat", 1), wire.capture(start(t, "x", "c", 1, "spare"), b, "beat", 1))
	wantHeard(t, b, append(want, "c beat 1")...)
}

func TestTheLargestReportArrives(t *testing.T) {
	t.Parallel()
	wire, b, text := newTap(t), start(t, "x", "b", 1, "s"), strings.Repeat("<", 4000)
	wire.deliver(b, wire.capture(start(t, "x", "a", 1, "s"), b, "report", text))
	wantHeard(t, b, `a report "`+strings.ReplaceAll(text, "<", `\u003c`)+`"`)
}

func TestJunkDoesNotFloodTheLog(t *testing.T) {
	var output bytes.Buffer
	l := &throttledLog{log: slog.New(slog.NewTextHandler(&output, &slog.HandlerOptions{Level: slog.LevelDebug})), since: time.Now().Add(time.Hour)}
	for range 1000 {
		fmt.Fprintln(l, "junk")
	}
	l.since = time.Time{}
	fmt.Fprintln(l, "later")
	if got := output.String(); strings.Count(got, "junk") != maxLinesPerSecond || !strings.Contains(got, "lines=990") || !strings.Contains(got, "later") {
		t.Errorf("the log is:\n%s", got)
	}
}
