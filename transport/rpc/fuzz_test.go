package rpc

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"
)

// scripted is a connection whose peer has said all that it will.
type scripted struct {
	net.Conn
	input  io.Reader
	output bytes.Buffer
	closed bool
}

func (c *scripted) Read(p []byte) (int, error)     { return c.input.Read(p) }
func (c *scripted) Write(p []byte) (int, error)    { return c.output.Write(p) }
func (c *scripted) Close() error                   { c.closed = true; return nil }
func (*scripted) SetDeadline(time.Time) error      { return nil }
func (*scripted) SetReadDeadline(time.Time) error  { return nil }
func (*scripted) SetWriteDeadline(time.Time) error { return nil }

// Whatever is asked, the caller gets a result or a reason, of bounded size.
func FuzzRequest(f *testing.F) {
	for _, request := range []string{`{"version":1,"method":"upper","body":"a"}`, `{"version":1,"method":"nothing"}`, `{"version":1,"method":"fail","body":[[]]} more`, "null", "{"} {
		f.Add(request)
	}
	f.Fuzz(func(t *testing.T, request string) {
		served := &scripted{input: strings.NewReader(request)}
		methods.Serve(t.Context(), served)
		if !served.closed || served.output.Len() > 6*len(request)+1024 {
			t.Fatalf("closed: %t, after %d bytes", served.closed, served.output.Len())
		}
		_, err := Call[json.RawMessage](t.Context(), &scripted{input: &served.output}, "any", nil, nil)
		if _, remote := errors.AsType[RemoteError](err); err != nil && !remote {
			t.Errorf("the answer is unreadable: %v", err)
		}
	})
}

// An answer that is cut short never passes for another result.
func FuzzAnswer(f *testing.F) {
	f.Add(`{"progress":"one"}`+"\n"+`{"result":1234}`+"\n", uint16(32))
	f.Add(`{"error":"no"}`+"\n"+`{"result":1}`, uint16(3))
	f.Fuzz(func(t *testing.T, answer string, cut uint16) {
		call := func(answer string) (int, error) {
			return Call[int](t.Context(), &scripted{input: strings.NewReader(answer)}, "any", nil, func(string) {})
		}
		whole, errWhole := call(answer)
		if part, err := call(answer[:min(len(answer), int(cut))]); err == nil && errWhole == nil && part != whole {
			t.Errorf("cut short, the result %d became %d", whole, part)
		}
		if errWhole == nil && !strings.Contains(answer, "}") {
			t.Errorf("got %d from no answer", whole)
		}
	})
}
