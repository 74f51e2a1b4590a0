package api

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/transport/crowd"
)

const (
	maxConnections = 512
	maxHeader      = 16 << 10
	maxBody        = 1 << 20
	// maxCommands bounds the writes in progress, which the connection cap does not count.
	maxCommands = 8

	ioTimeout   = 10 * time.Second
	idleTimeout = 2 * time.Minute
	// commandTimeout is a backstop: a command gives up by itself when it sees no progress.
	commandTimeout = 30 * time.Minute
)

// Options is what a Server needs.
type Options struct {
	// Listen is the host:port to bind, and Address the one that others reach.
	Listen, Address string
	Access          config.APIAccess
	Agent           Agent
	// Metrics, if set, answers /metrics.
	Metrics http.Handler
	// Version is pgha's.
	Version string
	Log     *slog.Logger
}

// Server is the API of one node.
type Server struct {
	Options
	access   atomic.Pointer[config.APIAccess]
	crowd    crowd.Crowd
	commands chan struct{}
}

// New returns a Server that does not listen yet.
func New(options Options) *Server {
	s := &Server{Options: options, crowd: crowd.Crowd{Limit: maxConnections}, commands: make(chan struct{}, maxCommands)}
	s.SetAccess(options.Access)
	return s
}

// SetAccess applies to the next write, and its TLS to the next connection.
func (s *Server) SetAccess(access config.APIAccess) { s.access.Store(&access) }

// URL is where others reach the server, with no path.
func (s *Server) URL() string { return s.scheme() + s.Address }

func (s *Server) scheme() string {
	if s.access.Load().TLS != nil {
		return "https://"
	}
	return "http://"
}

// Start binds the port, and serves until ctx ends.
func (s *Server) Start(ctx context.Context) error {
	listener, err := net.Listen("tcp", s.Listen)
	if errors.Is(err, syscall.EADDRINUSE) {
		return fmt.Errorf("cannot open the HTTP API: %w; stop what has that port, such as Patroni, or set another api.listen", err)
	} else if err != nil {
		return fmt.Errorf("cannot open the HTTP API: %w; check api.listen", err)
	}
	s.serve(ctx, listener)
	return nil
}

type connKey struct{}

func (s *Server) serve(ctx context.Context, listener net.Listener) {
	server := &http.Server{
		Handler: s, DisableGeneralOptionsHandler: true, // which would answer 200 on any node
		ReadTimeout: ioTimeout, WriteTimeout: ioTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeader,
		// Every checker that hangs up in a handshake would leave a line.
		ErrorLog: slog.NewLogLogger(s.Log.Handler(), slog.LevelDebug),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, conn)
		},
		ConnState: func(conn net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				s.uncount(conn)
			}
		},
	}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	go func() {
		if err := server.Serve(door{listener, s}); ctx.Err() == nil {
			s.Log.Error("the HTTP API has stopped", "error", err)
		}
	}()
}

func (s *Server) uncount(conn net.Conn) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	s.crowd.Remove(conn)
}

// door lets every connection in, at the cost of an old one if need be, so that
// idle clients cannot keep a health check out.
type door struct {
	net.Listener
	server *Server
}

func (d door) Accept() (net.Conn, error) {
	conn, err := d.Listener.Accept()
	if err != nil {
		return nil, err
	}
	d.server.crowd.Add(conn)
	if secure := d.server.access.Load().TLS; secure != nil {
		return tls.Server(conn, secure), nil
	}
	return conn, nil
}
