// Package rpc makes calls, one at a time on a connection, between peers or from
// the command line to its agent. A request is a line of JSON. The answer is any
// number of progress lines, then a result or an error.
package rpc

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/pgha/pgha/transport/crowd"
)

const (
	version    = 1
	maxRequest = 1 << 20
	maxAnswer  = 16 << 20
	// ioTimeout bounds the wait for a request, and each write.
	ioTimeout = 5 * time.Second
	// maxCallers bounds a listener's calls in progress, and as many yet to be made.
	maxCallers = 128
)

type request struct {
	Version int             `json:"version"`
	Method  string          `json:"method"`
	Body    json.RawMessage `json:"body"`
	// Keep asks for the connection to stay open for another request.
	Keep bool `json:"keep,omitempty"`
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

// ServeAll answers the calls that come to listener, until it is closed.
func (m Methods) ServeAll(ctx context.Context, listener net.Listener) {
	// Only those who have not asked yet are pushed out: a command may run for hours.
	silent, calls := &crowd.Crowd{Limit: maxCallers}, make(chan struct{}, maxCallers)
	silent.Accept(listener, func(conn net.Conn) {
		defer conn.Close()
		req, err := readRequest(conn, conn)
		req.Keep = false
		silent.Remove(conn)
		if err == nil {
			select {
			case calls <- struct{}{}:
				defer func() { <-calls }()
			default:
				err = fmt.Errorf("the agent is serving %d commands already: end some, and try again", maxCallers)
			}
		}
		m.answer(ctx, conn, req, err)
	})
}

// Serve answers the calls on conn, and closes it.
func (m Methods) Serve(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	for input := io.Reader(conn); ; {
		req, err := readRequest(conn, input)
		begun := m.answer(ctx, conn, req, err)
		if begun == nil {
			return
		}
		select {
		case first := <-begun:
			if len(first) == 0 {
				return
			}
			input = io.MultiReader(bytes.NewReader(first), conn)
		case <-ctx.Done():
			return
		}
	}
}

func readRequest(conn net.Conn, input io.Reader) (req request, err error) {
	_ = conn.SetReadDeadline(time.Now().Add(ioTimeout))
	if json.NewDecoder(io.LimitReader(input, maxRequest)).Decode(&req) != nil {
		return request{}, errors.New("the request is malformed, too large or too slow")
	}
	return req, nil
}

// nextByte waits for the first byte of another request, and returns none if
// the caller hangs up instead.
func nextByte(conn net.Conn) []byte {
	first := []byte{0}
	for range 2 { // the last request's line end may be unread
		if _, err := io.ReadFull(conn, first); err != nil {
			return nil
		} else if first[0] != '\n' {
			break
		}
	}
	return first
}

// answer returns, if the connection is to be kept, where nextByte will arrive.
func (m Methods) answer(ctx context.Context, conn net.Conn, req request, refusal error) (begun chan []byte) {
	send := func(a answer) {
		_ = conn.SetWriteDeadline(time.Now().Add(ioTimeout))
		_ = json.NewEncoder(conn).Encode(a)
	}
	if refusal != nil {
		send(answer{Error: refusal.Error()})
		return nil
	}
	handler := m[req.Method]
	if req.Version != version || handler == nil {
		send(answer{Error: fmt.Sprintf("the agent does not know the call %.64q, version %d: it runs another version of pgha", req.Method, req.Version)})
		return nil
	}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	_ = conn.SetReadDeadline(time.Time{})
	if req.Keep {
		begun = make(chan []byte, 1)
	}
	go func() {
		defer cancel()
		if req.Keep {
			begun <- nextByte(conn)
		} else {
			_, _ = io.CopyN(io.Discard, conn, maxRequest)
		}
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
	return begun
}

// Call makes a call on conn, and closes it. progress may be nil.
func Call[Result any](ctx context.Context, conn net.Conn, method string, body any, progress func(string)) (Result, error) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	return exchange[Result](ctx, conn, request{Version: version, Method: method}, body, progress)
}

func exchange[Result any](ctx context.Context, conn net.Conn, req request, body any, progress func(string)) (result Result, err error) {
	if req.Body, err = json.Marshal(body); err != nil {
		return result, err
	}
	if err := json.NewEncoder(conn).Encode(req); err != nil {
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
