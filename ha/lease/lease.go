// Package lease holds the rules that decide until when a primary may write.
//
// The holder of an epoch sends beats. A member that acks one promises to ack
// no other epoch for a ttl. An epoch begins with acks from its holder and a
// majority of the voters, and its lease lasts on acks from half the voters, or
// from all the data members. Any quorum that begins an epoch therefore shares a
// member with any quorum that keeps an older one alive, and that member's
// promises do not overlap: neither do the leases.
//
// The package does no I/O and reads no clock.
package lease

import (
	"slices"
	"time"

	"github.com/pgha/pgha/postgres/wal"
)

// Instant is a reading of a host's monotonic clock. Instants of different
// hosts cannot be compared.
type Instant time.Duration

// Add returns t+d.
func (t Instant) Add(d time.Duration) Instant { return t + Instant(d) }

// Sub returns t-earlier.
func (t Instant) Sub(earlier Instant) time.Duration { return time.Duration(t - earlier) }

// FenceTime is how long after its deadline a server may still be writing.
const FenceTime = 150 * time.Millisecond

const beatsPerTTL = 10

// Interval is the time between two beats.
func Interval(ttl time.Duration) time.Duration { return ttl / beatsPerTTL }

// Span is how long an ack counts for the holder. The member's promise lasts a
// full ttl; the difference covers clocks whose rates differ, and the fence.
func Span(ttl time.Duration) time.Duration { return ttl - ttl/10 - FenceTime }

// WatchdogTimeout is how long a host's watchdog may count, in whole seconds. It
// is fed only while that much of the lease is left, so the rest of a Span is
// the time that acks have to arrive.
func WatchdogTimeout(ttl time.Duration) time.Duration {
	return min(ttl*2/3, 30*time.Second).Truncate(time.Second)
}

// Token names one beat of one process, so that a late or replayed ack is
// never taken for a newer one.
type Token struct {
	Process string `json:"process"`
	Epoch   uint64 `json:"epoch"`
	Serial  uint64 `json:"serial"`
}

// Beat asks for a promise.
type Beat struct {
	Epoch uint64        `json:"epoch"`
	TTL   time.Duration `json:"ttl"`
	Token Token         `json:"token"`
	// Released is an earlier epoch that its holder gave up through Raft.
	Released uint64       `json:"released,omitempty"`
	Position wal.Position `json:"position"`
}

// Ack is a promise, for TTL from the beat's arrival.
type Ack struct {
	Token Token         `json:"token"`
	TTL   time.Duration `json:"ttl"`
}

// Electorate lists, by node id, whose acks count.
type Electorate struct {
	Voters []string `json:"voters"`
	Data   []string `json:"data"`
}

// Equal reports whether both list the same members in the same order.
func (e Electorate) Equal(other Electorate) bool {
	return slices.Equal(e.Voters, other.Voters) && slices.Equal(e.Data, other.Data)
}

// Has reports whether the member is a voter or a data member.
func (e Electorate) Has(id string) bool {
	return slices.Contains(e.Voters, id) || slices.Contains(e.Data, id)
}

// Majority is the number of voters that it takes to begin an epoch.
func (e Electorate) Majority() int { return len(e.Voters)/2 + 1 }
