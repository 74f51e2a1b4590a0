package proxy

import (
	"bytes"
	"testing"
)

// Both readers must keep exactly the bytes that they take, or the stream would be damaged.

func FuzzPacket(f *testing.F) {
	for _, seed := range [][]byte{hello, askTLS, askGSS, tlsFragment, shortCancel, longerCancel} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		r := bytes.NewReader(data)
		p, err := readPacket(r)
		if taken := data[:len(data)-r.Len()]; len(taken) > maxPacket || err == nil && !bytes.Equal(p.data, taken) {
			t.Fatalf("took %q, and kept %q", taken, p.data)
		}
	})
}

func FuzzGreeting(f *testing.F) {
	for _, seed := range [][]byte{askPassword, startingUp, trusted("on"), []byte("Ecould not fork")} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		r := bytes.NewReader(data)
		g, err := readGreeting(r)
		if taken := data[:len(data)-r.Len()]; len(taken) > maxGreeting+5 || err == nil && !bytes.Equal(g.data, taken) {
			t.Fatalf("took %q, and kept %q", taken, g.data)
		}
	})
}
