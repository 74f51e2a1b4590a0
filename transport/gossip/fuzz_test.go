package gossip

import (
	"encoding/json"
	"strings"
	"testing"
	"time"
)

// Whatever a holder of the key sends, nothing is heard twice or without proof
// that it is fresh, and the tables stay bounded.
func FuzzMessages(f *testing.F) {
	const beat = `{"v":1,"from":"a","addr":"192.0.2.1:7432","order":[1,5],"echo":[7,0],"kind":"beat","body":{}}` + "\n"
	f.Add(beat + strings.Replace(beat, "[1,5]", "[2,1]", 1))
	f.Add(strings.Replace(beat, "[7,0]", "[6,18446744073709551615]", 1) + strings.Replace(beat, "beat", kindDoubt, 1))
	f.Add(strings.Replace(beat, `"a"`, `"b"`, 1) + strings.Replace(beat, `"a"`, `"gone"`, 1))
	f.Fuzz(func(t *testing.T, messages string) {
		now := time.Now()
		b := offline("b", 7, now)
		b.SetMembers(nil, []string{"gone"})
		proved := map[string]bool{}
		for message := range strings.Lines(messages) {
			var e envelope
			if json.Unmarshal([]byte(message), &e) == nil && e.Echo[0] == b.cfg.Boot {
				proved[e.From] = true
			}
			heard := len(b.heard)
			if b.receive([]byte(message), now); len(b.heard) > heard && (!proved[e.From] || e.From == "b" || e.From == "gone") {
				t.Fatalf("heard %s", message)
			}
		}
		b.heard = nil
		for message := range strings.Lines(messages) {
			b.receive([]byte(message), now)
		}
		if len(b.heard) > 0 || len(b.peers) > maxPeers {
			t.Fatalf("heard %q again, from %d peers", b.heard, len(b.peers))
		}
		for id, p := range b.peers {
			if len(p.last) > maxKinds {
				t.Errorf("%d kinds are kept for %q", len(p.last), id)
			}
		}
	})
}
