package lab

import (
	"testing"
	"time"
)

func TestOneWriterNoticesExactlyTheOverlaps(t *testing.T) {
	a, b := &Node{Name: "a"}, &Node{Name: "b"}
	ack := func(n *Node, timeline int, sent, acked int64) Ack {
		return Ack{Node: n, Timeline: timeline, Sent: time.Unix(sent, 0), Acked: time.Unix(acked, 0)}
	}
	for name, test := range map[string]struct {
		acks    []Ack
		overlap bool
	}{
		"a failover":                    {[]Ack{ack(a, 1, 0, 1), ack(a, 1, 1, 2), ack(b, 2, 3, 4)}, false},
		"a failover and back":           {[]Ack{ack(a, 1, 0, 1), ack(b, 2, 2, 3), ack(a, 3, 4, 5)}, false},
		"acks recorded out of order":    {[]Ack{ack(a, 1, 0, 1), ack(b, 2, 3, 4), ack(a, 1, 1, 2)}, false},
		"a commit sent after the first": {[]Ack{ack(a, 1, 0, 1), ack(b, 2, 2, 3), ack(a, 1, 4, 5)}, true},
		"a commit acknowledged late":    {[]Ack{ack(a, 1, 0, 1), ack(b, 2, 2, 3), ack(a, 1, 1, 5)}, true},
		"two nodes on one timeline":     {[]Ack{ack(a, 2, 0, 1), ack(b, 2, 2, 3), ack(a, 2, 4, 5)}, true},
	} {
		if err := oneWriter(test.acks); (err != nil) != test.overlap {
			t.Errorf("%s: want overlap %t, got %v", name, test.overlap, err)
		}
	}
}
