package rpc

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"
)

// maxIdle is how many connections a Pool keeps to one peer.
const maxIdle = 2

// Pool keeps connections between calls. A new one costs three round trips and
// a key exchange, which each step of a failover would have to wait for.
type Pool struct {
	mu     sync.Mutex
	idle   map[string][]net.Conn
	closed bool
}

// Dialer makes a new connection to one peer.
type Dialer func(context.Context) (net.Conn, error)

// Repeatable makes a call that is safe to make twice, since a kept connection
// may turn out to be dead. peer names where dial leads.
func Repeatable[Result any](ctx context.Context, pool *Pool, peer string, dial Dialer, method string, body any) (result Result, err error) {
	for {
		conn := pool.take(peer)
		fresh := conn == nil
		if fresh {
			if conn, err = dial(ctx); err != nil {
				return result, err
			}
		}
		stop := context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })
		result, err = exchange[Result](ctx, conn, request{Version: version, Method: method, Keep: true}, body, nil)
		_, refused := errors.AsType[RemoteError](err)
		answered := err == nil || refused
		if intact := stop(); !intact || !answered || !pool.put(peer, conn) {
			_ = conn.Close()
		}
		if answered || fresh || ctx.Err() != nil {
			return result, err
		}
	}
}

func (p *Pool) take(peer string) net.Conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	idle := p.idle[peer]
	if len(idle) == 0 {
		return nil
	}
	p.idle[peer] = idle[1:]
	return idle[0]
}

func (p *Pool) put(peer string, conn net.Conn) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || len(p.idle[peer]) == maxIdle {
		return false
	}
	if p.idle == nil {
		p.idle = map[string][]net.Conn{}
	}
	p.idle[peer] = append(p.idle[peer], conn)
	return true
}

// Retain closes the idle connections to every peer that wanted rejects.
func (p *Pool) Retain(wanted func(peer string) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for peer, idle := range p.idle {
		if !wanted(peer) {
			delete(p.idle, peer)
			for _, conn := range idle {
				go conn.Close() // a TLS goodbye can block
			}
		}
	}
}

// Close closes the idle connections, and keeps no more.
func (p *Pool) Close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.Retain(func(string) bool { return false })
}
