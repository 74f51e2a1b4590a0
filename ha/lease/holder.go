package lease

import (
	"maps"
	"slices"
	"time"

	"github.com/pgha/pgha/postgres/wal"
)

// Terms are the conditions under which an epoch is held.
type Terms struct {
	Epoch      uint64        `json:"epoch"`
	TTL        time.Duration `json:"ttl"`
	Failsafe   bool          `json:"failsafe"`
	Released   uint64        `json:"released"`
	Electorate Electorate    `json:"electorate"`
	// Next is an electorate that may have been committed without the holder
	// knowing yet. While it is set, the lease must hold under both.
	Next *Electorate `json:"next,omitempty"`
}

// rememberedBeats bounds the beats whose acks are still accepted.
const rememberedBeats = 256

// Holder is the lock holder's side of the lease, for one epoch.
type Holder struct {
	Terms
	self    string
	process string
	begun   bool
	serial  uint64
	sent    [rememberedBeats]Instant
	grants  map[string]grant
}

// grant is the best ack of one member.
type grant struct {
	until Instant
	ttl   time.Duration
}

// NewHolder starts to hold an epoch. process must be new with every start of
// the agent. begun is true only when resuming an epoch that the guard has kept.
func NewHolder(self, process string, terms Terms, begun bool) *Holder {
	return &Holder{Terms: terms, self: self, process: process, begun: begun, grants: map[string]grant{}}
}

// Clone returns a copy that no longer changes with h.
func (h *Holder) Clone() *Holder {
	clone := *h
	clone.grants = maps.Clone(h.grants)
	return &clone
}

// Beat makes the next beat. Send it to every member, this one included.
func (h *Holder) Beat(now Instant, position wal.Position) Beat {
	h.serial++
	h.sent[h.serial%rememberedBeats] = now
	return Beat{Epoch: h.Epoch, TTL: h.TTL, Token: h.token(h.serial), Released: h.Released, Position: position}
}

// Serials start again with each epoch, so the epoch is part of the token.
func (h *Holder) token(serial uint64) Token {
	return Token{Process: h.process, Epoch: h.Epoch, Serial: serial}
}

// Receive counts an ack, from the moment that its beat was sent.
func (h *Holder) Receive(from string, ack Ack) {
	serial := ack.Token.Serial
	if ack.Token != h.token(serial) || serial == 0 || serial > h.serial || h.serial-serial >= rememberedBeats {
		return
	}
	until := h.sent[serial%rememberedBeats].Add(Span(ack.TTL))
	if until > h.grants[from].until {
		h.grants[from] = grant{until, ack.TTL}
	}
	if !h.begun && h.acked(h.self) {
		acks := 0
		for _, id := range h.Electorate.Voters {
			if h.acked(id) {
				acks++
			}
		}
		h.begun = acks >= h.Electorate.Majority()
	}
}

func (h *Holder) acked(id string) bool { return h.grants[id].until != 0 }

// Deadline is when the lease ends unless more acks come. It is zero until the
// epoch has begun.
func (h *Holder) Deadline() Instant {
	deadline := h.DeadlineUnder(h.Electorate)
	if h.Next != nil {
		deadline = min(deadline, h.DeadlineUnder(*h.Next))
	}
	return deadline
}

// DeadlineUnder is the deadline that one electorate alone would give.
func (h *Holder) DeadlineUnder(e Electorate) Instant {
	if !h.begun {
		return 0
	}
	return Instant(h.quorum(e, func(g grant) int64 { return int64(g.until) }))
}

// Interval is the time to the next beat. It follows the ttl that a quorum has
// granted, which trails a raised setting.
func (h *Holder) Interval() time.Duration {
	granted := time.Duration(h.quorum(h.Electorate, func(g grant) int64 { return int64(g.ttl) }))
	if !h.begun || granted == 0 {
		// Promises to the last epoch are running out right now: ask often.
		return min(Interval(h.TTL), 20*time.Millisecond)
	}
	return Interval(min(h.TTL, granted))
}

// quorum is the highest value that the holder and a lease quorum all reach.
func (h *Holder) quorum(e Electorate, value func(grant) int64) int64 {
	reachedBy := func(count int, ids []string) int64 {
		if count == 0 {
			return 0
		}
		values := make([]int64, len(ids))
		for i, id := range ids {
			values[i] = value(h.grants[id])
		}
		slices.Sort(values)
		return values[len(values)-count]
	}
	best := reachedBy((len(e.Voters)+1)/2, e.Voters)
	if h.Failsafe {
		best = max(best, reachedBy(len(e.Data), e.Data))
	}
	return min(best, value(h.grants[h.self]))
}
