package gossip

import (
	"log/slog"
	"strings"
	"time"
)

const maxLinesPerSecond = 10

// throttledLog takes memberlist's log, which has a line for each bad packet.
// log.Logger makes one Write at a time.
type throttledLog struct {
	log   *slog.Logger
	since time.Time
	lines int
}

func (l *throttledLog) Write(line []byte) (int, error) {
	if now := time.Now(); now.Sub(l.since) >= time.Second {
		if l.lines > maxLinesPerSecond {
			l.log.Debug("left out some of memberlist's log", "lines", l.lines-maxLinesPerSecond)
		}
		l.since, l.lines = now, 0
	}
	if l.lines++; l.lines <= maxLinesPerSecond {
		l.log.Debug(strings.TrimSpace(string(line)))
	}
	return len(line), nil
}
