package transport

import (
	"bytes"
	"encoding/binary"
	"testing"
)

func FuzzHello(f *testing.F) {
	for _, h := range []hello{
		{Version: helloVersion, Protocol: Raft, From: client, To: server.Node},
		{Version: helloVersion, Protocol: Calls, From: Identity{Cluster: server.Cluster, Node: "removed"}, To: server.Node},
		{Version: helloVersion, Protocol: Admission},
	} {
		var frame bytes.Buffer
		_ = writeFrame(&frame, h)
		f.Add(append(frame.Bytes(), "what follows"...))
	}
	f.Add([]byte("\xff\xff{}"))
	f.Fuzz(func(t *testing.T, input []byte) {
		var h hello
		rest := bytes.NewReader(input)
		err := readFrame(rest, &h)
		if taken := len(input) - rest.Len(); taken > 2+maxHello || err == nil && taken != 2+int(binary.BigEndian.Uint16(input)) {
			t.Fatalf("took %d bytes", taken)
		}
		if err != nil || h.refusal(server, func(node string) bool { return node == "removed" }) != "" {
			return
		}
		member := h.From.Cluster == server.Cluster && h.From.Node != "removed" && h.To == server.Node
		if h.Version != helloVersion || !member && h.Protocol != Admission {
			t.Errorf("welcomed %+v", h)
		}
	})
}
