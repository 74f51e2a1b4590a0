// Package rpc makes one call over one connection, between peers or from the
// command line to its agent. A request is a line of JSON. The answer is any
// number of progress lines, then a result or an error.
package rpc

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"
)

const (
	version    = 1
	maxRequest = 1 << 20
	maxAnswer  = 16 << 20
	// ioTimeout bounds the wait for a request, and each write.
	ioTimeout = 5 * time.Second
)

type request struct {
	Version int             `json:"version"`
	Method  string          `json:"method"`
	Body    json.RawMessage `json:"body"`
}

type answer struct {
	Progress string          `json:"progress,omitempty"`
	Error    string          `json:"error,omitempty"`
	Result   json.RawMessage `json:"result,omitempty"`
}

// RemoteError is an error that the other side reported, as opposed to a
// failure to hear from it.
type RemoteError string

func (e RemoteError) Error() string { return string(e) }

// Handler serves one method. Its context ends when the caller hangs up.
type Handler func(ctx context.Context, body json.RawMessage, progress func(string)) (any, error)

// Handle makes a Handler of a typed function.
func Handle[Request, Result any](f func(context.Context, Request, func(string)) (Result, error)) Handler {
	return func(ctx context.Context, body json.RawMessage, progress func(string)) (any, error) {
		var req Request
		if err := json.Unmarshal(body, &req); err != nil {
			return nil, fmt.Errorf("malformed request: %w", err)
		}
		return f(ctx, req, progress)
	}
}

// Methods are handlers by name.
type Methods map[string]Handler

// Serve answers the call on conn, and closes it.
func (m Methods) Serve(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	send := func(a answer) {
		_ = conn.SetWriteDeadline(time.Now().Add(ioTimeout))
		_ = json.NewEncoder(conn).Encode(a)
	}
	_ = conn.SetReadDeadline(time.Now().Add(ioTimeout))
	var req request
	if json.NewDecoder(io.LimitReader(conn, maxRequest)).Decode(&req) != nil {
		send(answer{Error: "the request is malformed, too large or too slow"})
		return
	}
	handler := m[req.Method]
	if req.Version != version || handler == nil {
		send(answer{Error: fmt.Sprintf("the agent does not know the call %q, version %d: it runs another version of pgha", req.Method, req.Version)})
		return
	}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	_ = conn.SetReadDeadline(time.Time{})
	go func() {
		_, _ = io.CopyN(io.Discard, conn, maxRequest)
		cancel()
	}()
	var last string
	result, err := handler(ctx, req.Body, func(text string) {
		if text != last && text != "" {
			last = text
			send(answer{Progress: text})
		}
	})
	var final answer
	if err == nil {
		final.Result, err = json.Marshal(result)
	}
	if err != nil {
		final.Error = err.Error()
	}
	send(final)
}

// Call makes a call on conn, and closes it. progress may be nil.
func Call[Result any](ctx context.Context, conn net.Conn, method string, body any, progress func(string)) (result Result, err error) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	encoded, err := json.Marshal(body)
	if err != nil {
		return result, err
	}
	if err := json.NewEncoder(conn).Encode(request{version, method, encoded}); err != nil {
		return result, errors.Join(ctx.Err(), err)
	}
	lines := bufio.NewScanner(conn)
	lines.Buffer(nil, maxAnswer)
	for lines.Scan() {
		var a answer
		switch err := json.Unmarshal(lines.Bytes(), &a); {
		case err != nil:
			return result, fmt.Errorf("malformed answer: %w", err)
		case a.Error != "":
			return result, RemoteError(a.Error)
		case a.Result != nil:
			err := json.Unmarshal(a.Result, &result)
			return result, err
		case progress != nil:
			progress(a.Progress)
		}
	}
	if ctx.Err() != nil {
		return result, ctx.Err()
	}
	if lines.Err() != nil {
		return result, lines.Err()
	}
	return result, errors.New("the connection closed before the answer came")
}
