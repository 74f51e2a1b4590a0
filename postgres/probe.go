package postgres

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
)

const (
	// queryTimeout is long, because a slow server is not a dead one.
	queryTimeout = 10 * time.Second
	// deepInterval paces the checks that cost a process or a disk read.
	deepInterval = 2 * time.Second

	sqlstateCannotConnectNow = "57P03"
)

// Probe is one look at the server.
type Probe struct {
	Data facts.Data
	// Live is nil if the server does not answer: it is down, starting or stuck.
	Live *facts.Live
	// Problem says what failed. Well is true if that is not the server's or the
	// disk's fault, as when every connection slot is taken.
	Problem error
	Well    bool
}

// Prober probes a server over one lasting session. It is for one goroutine.
type Prober struct {
	inspector
	conn       *pgconn.PgConn
	postmaster int
	deepAt     time.Time
	deepErr    error
	last       facts.Data
	standbys   []facts.Standby
	// config is as of the reload at loaded.
	config   facts.Config
	loaded   string
	refusals refusals
}

// NewProber returns a prober for s.
func (s *Server) NewProber() *Prober { return &Prober{inspector: inspector{Server: s}} }

// Probe looks at the server, whose postmaster is the given process, or 0.
func (p *Prober) Probe(ctx context.Context, postmaster int) Probe {
	if postmaster != p.postmaster {
		p.Close()
		p.refusals = refusals{}
		p.postmaster, p.deepErr, p.last, p.config, p.loaded = postmaster, nil, facts.Data{}, facts.Config{}, ""
	}
	var result Probe
	var position wal.Position
	var queryErr error
	if postmaster != 0 {
		result.Live, position, queryErr = p.query(ctx)
	}
	result.Data, result.Problem = p.inspect(ctx, postmaster != 0, position)
	if result.Problem != nil && postmaster != 0 && p.last.SystemID != "" {
		// A read error means unknown, not changed.
		p.last.Standby = result.Data.Standby
		result.Data = p.last
	}
	if result.Problem == nil && position.Known() && result.Live.Archives {
		result.Data.Unarchived, result.Problem = p.unarchived(p.control.log, position.LSN)
	}
	p.last = result.Data
	if result.Live != nil {
		if faltering(p.standbys, result.Live.Standbys, position.LSN) && time.Since(p.deepAt) > deepInterval/20 {
			p.deepAt = time.Time{} // the fault may be here, and that must show before a standby is blamed
		}
		p.standbys = result.Live.Standbys
	}
	if result.Problem == nil && !result.Data.Empty {
		result.Problem = p.checkDeep(ctx, result.Live != nil)
	}
	result.Data.Consistent = result.Data.Consistent || result.Live != nil
	result.Well = result.Problem == nil
	if queryErr == nil || result.Problem != nil {
		return result
	}
	result.Problem = queryErr
	if refusal, ok := errors.AsType[*pgconn.PgError](queryErr); ok {
		result.Live = &facts.Live{Primary: !p.has(standbySignal)}
		result.Problem = fmt.Errorf("PostgreSQL turns pgha away: %s", refusal.Message)
	} else {
		result.Well = false
	}
	return result
}

// faltering is true if a standby has gone between two probes, or has got no
// nearer to flushed.
func faltering(before, after []facts.Standby, flushed wal.LSN) bool {
	return len(after) < len(before) || slices.ContainsFunc(after, func(row facts.Standby) bool {
		return row.Streaming && row.Flushed < flushed && slices.Contains(before, row)
	})
}

// checkDeep also makes a new connection: the lasting session outlives a
// postmaster that is stuck.
func (p *Prober) checkDeep(ctx context.Context, answers bool) error {
	if time.Since(p.deepAt) < deepInterval {
		return p.deepErr
	}
	if p.deepErr = p.touchStorage(); p.deepErr == nil && answers {
		if err := p.knock(ctx, p.postmaster); err != nil {
			p.deepErr = fmt.Errorf("PostgreSQL takes no new connection: %w", err)
		}
	}
	p.deepAt = time.Now()
	return p.deepErr
}

// query returns nothing, and no error, for a server that is starting or stopping.
func (p *Prober) query(ctx context.Context) (*facts.Live, wal.Position, error) {
	if !p.readPIDFile(p.postmaster).ready {
		p.Close() // a smart shutdown waits for every session
		return nil, wal.Position{}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	row, err := p.fetch(ctx)
	if err != nil && ctx.Err() == nil {
		row, err = p.fetch(ctx) // the session may have been ended from outside
	}
	refusal, refused := errors.AsType[*pgconn.PgError](err)
	if err != nil && (refused && refusal.Code == sqlstateCannotConnectNow || !p.readPIDFile(p.postmaster).ready) {
		return nil, wal.Position{}, nil
	} else if err != nil {
		return nil, wal.Position{}, fmt.Errorf("PostgreSQL does not answer: %w", err)
	}
	var r probeRow
	live, position, err := r.parse(row)
	if err != nil {
		return nil, position, err
	}
	p.readRefusals(ctx, live, r.LogsCommands, r.Collects)
	if r.Loaded != p.loaded {
		names := strings.Join(slices.Collect(maps.Keys(limitFields)), " ")
		result := p.conn.ExecParams(ctx, configQuery, [][]byte{[]byte(names)}, nil, nil, nil).Read()
		var config facts.Config
		// On a failure the last answer stands, and the next probe asks again.
		if result.Err == nil && json.Unmarshal(result.Rows[0][0], &config) == nil {
			p.config, p.loaded = config, r.Loaded
		}
	}
	live.Config = p.config
	return live, position, nil
}

func (p *Prober) fetch(ctx context.Context) (row []byte, err error) {
	if p.conn == nil {
		if p.conn, err = p.connect(ctx, p.postmaster); err == nil {
			_, err = p.conn.Prepare(ctx, "probe", probeQuery, nil)
		}
	}
	if err == nil {
		result := p.conn.ExecPrepared(ctx, "probe", nil, nil, nil).Read()
		if err = result.Err; err == nil {
			return result.Rows[0][0], nil
		}
	}
	p.Close()
	return nil, err
}

// Close ends the session.
func (p *Prober) Close() {
	if p.conn != nil {
		closeSession(p.conn)
		p.conn = nil
	}
}
