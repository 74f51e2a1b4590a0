package show

import (
	"io"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/raftfsm"
)

func wantText[T any](t *testing.T, write func(io.Writer, T), value T, want string) {
	t.Helper()
	var got strings.Builder
	if write(&got, value); got.String() != want {
		t.Errorf("got\n%s\nwant\n%s", &got, want)
	}
}

var degraded = ha.Status{
	Cluster: "main", Primary: new("a"), Failover: ha.Failover{Reason: "b is away"}, Warnings: []string{"b is not reachable"},
	Members: []ha.MemberStatus{
		{
			Name: "a", Role: ha.RolePrimary, State: ha.StateRunning, Alive: true, Voter: true,
			Timeline: new(uint32(2)), LSN: new("0/5000148"), LagBytes: new(int64(0)), Reason: "it leads",
		},
		{Name: "b", Role: ha.RoleReplica, State: ha.StateUnknown, Reason: "no\tanswer\nat all"},
	},
}

func TestStatus(t *testing.T) {
	wantText(t, Status, degraded, `Cluster main is NOT healthy. The primary is a.
If a died now, NOBODY would take over: b is away.

NAME  ROLE     STATE    TIMELINE  LSN        LAG  VOTER
a     primary  running  2         0/5000148  -    yes
b     replica  unknown  -         -          -    no

b: no answer at all
Warning: b is not reachable
`)
	wantText(t, Status, ha.Status{Member: "a", Warnings: []string{"not in a cluster"}}, "a: not in a cluster\n")
}

func TestStatusTSV(t *testing.T) {
	wantText(t, StatusTSV, degraded, "name\trole\tstate\talive\tvoter\ttimeline\tlsn\tlag_bytes\treason\n"+
		"a\tprimary\trunning\ttrue\ttrue\t2\t0/5000148\t0\tit leads\n"+
		"b\treplica\tunknown\tfalse\tfalse\t\t\t\tno answer at all\n")
}

func TestSummary(t *testing.T) {
	ready, lossy := ha.Failover{Ready: true, Candidate: new("b")}, ha.Failover{Ready: true, Candidate: new("b"), BytesAtRisk: 2048}
	for want, s := range map[string]ha.Status{
		"is healthy, and PAUSED":                         {Healthy: true, Paused: true},
		"NO PRIMARY. Why: no quorum.":                    {Failover: ha.Failover{Reason: "no quorum"}},
		"b is about to take over":                        {Failover: ready},
		"b would take over, and no commit would be lost": {SynchronousMode: "on", Primary: new("a"), Failover: ready},
		"could be lost: it is 2 kB behind":               {Primary: new("a"), Failover: lossy},
	} {
		if got := headline(s) + " " + outlook(s); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestParagraph(t *testing.T) {
	fill := func(n int) string { return strings.Repeat("é", n) }
	for text, want := range map[string]string{
		fill(71) + " x":                      fill(71) + " x",
		fill(72) + " x":                      fill(72) + "\n    x",
		fill(100):                            fill(100),
		fill(60) + " run `pgha leave b` now": fill(60) + " run\n    `pgha leave b` now",
		"an `open quote":                     "an `open quote",
	} {
		wantText(t, func(w io.Writer, text string) { paragraph(w, "Note: ", text) }, text, "Note: "+want+"\n")
	}
}

func TestEventsAreLocalAndUnwrapped(t *testing.T) {
	at, long := time.Date(2030, 1, 2, 3, 4, 5, 0, time.Local), strings.Repeat("word ", 40)
	zone, _ := at.Zone()
	wantText(t, Events, []raftfsm.Event{{Time: at.UTC(), Kind: "join", Message: long}}, "2030-01-02 03:04:05 "+zone+"  join        "+long+"\n")
}
