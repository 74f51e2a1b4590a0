package bench

import (
	"encoding/xml"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

func TestTheOutageIsTheLongestGapBetweenAcks(t *testing.T) {
	start := time.Now()
	at := func(seconds int) time.Time { return start.Add(time.Duration(seconds) * time.Second) }
	acks := []lab.Ack{{Acked: at(9)}, {Acked: at(0)}, {Acked: at(11)}, {Acked: at(1)}}
	if gap := longestGap(acks, time.Time{}); gap != 8*time.Second {
		t.Errorf("got %s", gap)
	}
	if gap := longestGap(acks, at(4)); gap != 5*time.Second {
		t.Errorf("counted from the fourth second, got %s", gap)
	}
}

func TestASavedResultIsReported(t *testing.T) {
	saved := Result{Event: "A <fault>", System: "pgha, ttl 1 s"}
	for _, outage := range []float64{9, 1, 4, 2} {
		saved.Add(Outage, outage)
	}
	dir, loaded := t.TempDir(), Result{Event: saved.Event, System: saved.System}
	if err := saved.Save(dir); err != nil {
		t.Fatal(err)
	}
	if err := loaded.Load(dir); err != nil {
		t.Fatal(err)
	}
	if table := Table(loaded); !strings.Contains(table, "| outage, s | 4 | 1.00 | 3.00 | 9.00 |") {
		t.Errorf("got\n%s", table)
	}
	var chart struct {
		Texts []string `xml:"text"`
	}
	if err := xml.Unmarshal([]byte(Chart(loaded)), &chart); err != nil || !strings.Contains(strings.Join(chart.Texts, "\n"), saved.Event) {
		t.Errorf("the chart has the texts %q: %v", chart.Texts, err)
	}
}
