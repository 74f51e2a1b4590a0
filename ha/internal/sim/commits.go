package sim

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/postgres/wal"
)

// commits is a primary's clients, and what it makes them wait for.
type commits struct {
	rule rule
	// waits is the checkpointer's flag. Until it is set, no commit waits, whatever the rule.
	waits   bool
	waiting []waiter
}

// rule is synchronous_standby_names. pgha's FIRST lists need all their names, so they are ANY lists too.
type rule struct {
	count int
	names []string
}

// waiter is a commit. A WAL sender that has not reloaded may release it under the rule of its time.
type waiter struct {
	records int
	rule    rule
}

func parseRule(text string) rule {
	head, list, ok := strings.Cut(text, " (")
	if !ok {
		return rule{count: 1}
	}
	count, _ := strconv.Atoi(head[strings.LastIndex(head, " ")+1:])
	return rule{count, strings.Split(strings.Trim(list, `")`), `","`)}
}

func (s *server) readSyncNames() {
	s.commit()
	s.rule = parseRule(s.conf.syncNames)
	s.after(pick(s.w, ms, ms, s.w.between(0, s.w.ttl)), s.checkpointerReads)
	s.release()
	s.commit()
	s.w.step(s.h)
}

func (s *server) checkpointerReads() {
	s.commit()
	s.waits = s.conf.syncNames != ""
	s.release()
}

// load has clients commit for as long as the server lets them.
func (s *server) load() {
	w := s.w
	for range pick(w, 1, 1, 1, 1, 1, 1, 2, 3, w.burst) {
		s.commit()
	}
	s.after(w.between(0, w.ttl/3), s.load)
}

func (s *server) commit() {
	if !s.writable() || s.w.quiet || s.stoppedUntil > s.w.now || s.h.hang(s.h.dataDisk) > 0 {
		return
	}
	h := s.h
	if h.full(h.dataDisk) {
		s.exit("was killed by SIGABRT")
		return
	}
	h.write(h.data.position().Timeline, true)
	s.waiting = append(s.waiting, waiter{len(h.data.log), s.rule})
	s.release()
	s.send()
}

// release acknowledges the commits that have waited enough.
func (s *server) release() {
	for len(s.waiting) > 0 && s.writable() {
		first := s.waiting[0]
		if s.waits && !s.satisfied(s.rule, first.records) && !s.satisfied(first.rule, first.records) {
			return
		}
		s.waiting = s.waiting[1:]
		s.w.acknowledged(s, first.records)
	}
}

func (s *server) satisfied(r rule, records int) bool {
	count := 0
	for _, name := range r.names {
		if slices.ContainsFunc(s.senders, func(st *stream) bool { return st.to.h.Name == name && st.caughtUp && st.confirmed >= records }) {
			count++
		}
	}
	return count >= r.count
}

func (s *server) barrier(b ha.Barrier) (wal.LSN, error) {
	if !s.primary || s.conf.syncNames != b.SyncNames {
		return 0, errors.New("synchronous_standby_names is not as expected")
	}
	if b.Checkpoint {
		if err := s.checkpoint(); err != nil {
			return 0, err
		}
	}
	s.h.write(s.h.data.position().Timeline, false)
	s.send()
	return s.h.data.position().LSN, nil
}
