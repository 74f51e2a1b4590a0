package guard

import (
	"encoding/json"
	"strings"
	"testing"
	"time"
)

// No run of requests may bring an ended epoch back, or make a reply that the agent cannot read.
func FuzzRequests(f *testing.F) {
	const arm = `{"version":1,"op":"arm","epoch":2,"deadline":4611686018427387904,"note":{"a":"<"}}` + "\n"
	f.Add(arm + `{"version":1,"op":"forget","epoch":1}` + "\n" + arm)
	f.Add(`{"version":2,"op":"stop","immediate":true}` + "\n{}\n" + `{"version":1,"op":"arm","epoch":1,"deadline":-1}`)
	f.Add(`{"version":1,"op":"try_watchdog","watchdog":{"device":"d","timeout":1000000000}}`)
	timer, err := newKillTimer()
	if err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, lines string) {
		// With no server, the guard neither sets its timer nor signals anybody.
		g := &guard{timer: timer, watchdog: watchdog{open: (&fakeDevice{}).open}}
		for line := range strings.Lines(lines) {
			req, ok := parseRequest([]byte(line))
			if !ok || req.Op == opStart || req.Op == opLook {
				continue
			}
			before, reply := g.Status, message{Reply: true}
			if err := g.handle(req); err != nil {
				reply.Error = err.Error()
			}
			if g.Up || g.Ended < before.Ended || g.Epoch != 0 && (g.Epoch <= g.Ended || g.Epoch < before.Epoch || g.Deadline <= time.Duration(0)) {
				t.Fatalf("%s turned %+v into %+v", line, before, g.Status)
			}
			reply.Status = g.Status
			encoded, err := json.Marshal(reply)
			if err != nil || len(encoded) >= maxMessage || json.Unmarshal(encoded, &message{}) != nil {
				t.Fatalf("the reply to %s is unreadable: %v", line, err)
			}
		}
	})
}
