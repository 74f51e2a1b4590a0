package transport

import (
	"crypto/tls"
	"errors"
	"sync/atomic"
	"time"
)

// Raft and memberlist read whatever a peer announces, and Raft waits for it for
// ever. Both take turns with the peer, so these bound what arrives in one turn.
// Calls have limits of their own.
var maxTurn = map[Protocol]int64{
	Raft:   64 << 20, // a batch of 64 entries of the largest size, or a snapshot
	Gossip: 1 << 20,
}

// raftTurnTimeout is far beyond the sender's own patience.
const raftTurnTimeout = 30 * time.Second

var errOversized = errors.New("the peer sent an oversized message")

// conn is a connection whose peer has proved that it holds a secret.
type conn struct {
	*tls.Conn
	protocol Protocol
	// turnTimeout, if set, counts from a turn's first byte. Between turns the
	// connection may idle, and TCP's keep-alive notices a dead peer.
	turnTimeout time.Duration
	turn        atomic.Int64
	release     func()
	// removed, if set, is true once the peer is no longer a member.
	removed func() bool
}

func (c *conn) Read(buffer []byte) (int, error) {
	n, err := c.Conn.Read(buffer)
	if c.removed != nil && c.removed() {
		return 0, ErrRemoved // it is told so when it calls anew
	}
	turn := c.turn.Add(int64(n))
	if limit, ok := maxTurn[c.protocol]; ok && turn > limit {
		return 0, errOversized
	}
	if c.turnTimeout != 0 && n > 0 && turn == int64(n) {
		_ = c.SetDeadline(time.Now().Add(c.turnTimeout))
	}
	return n, err
}

func (c *conn) Write(buffer []byte) (int, error) {
	c.turn.Store(0)
	if c.turnTimeout != 0 {
		_ = c.SetReadDeadline(time.Time{})
		_ = c.SetWriteDeadline(time.Now().Add(c.turnTimeout))
	}
	n, err := c.Conn.Write(buffer)
	if err != nil {
		_ = c.Close() // TLS never writes again, and memberlist may forget to
	}
	return n, err
}

func (c *conn) Close() error {
	c.release()
	return c.Conn.Close()
}

// admit ties an established connection to the secret that its peer showed: it
// is cut as soon as that secret is no longer accepted.
func (p *Port) admit(secured *tls.Conn, protocol Protocol, accepted bool) *conn {
	raw, state := secured.NetConn(), secured.ConnectionState()
	unwatch := p.keys.watch(func(keys *keySet) {
		if keys.tls.VerifyConnection(state) != nil {
			_ = raw.Close() // unlike a TLS goodbye, this cannot block
		}
	})
	c := &conn{Conn: secured, protocol: protocol, release: unwatch}
	if accepted {
		p.mu.Lock()
		served, turnTimeout := p.served[protocol], p.turnTimeout
		p.mu.Unlock()
		served.Add(raw)
		c.release = func() {
			unwatch()
			served.Remove(raw)
		}
		if protocol == Raft {
			c.turnTimeout = turnTimeout
		}
	}
	return c
}
