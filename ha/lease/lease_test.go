package lease

import (
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/postgres/wal"
)

const ttl = 3 * time.Second

func second(n float64) Instant { return Instant(n * float64(time.Second)) }

// electorate takes one letter for each member.
func electorate(voters, data string) Electorate {
	return Electorate{Voters: strings.Split(voters, ""), Data: strings.Split(data, "")}
}

func TestPromises(t *testing.T) {
	type step struct {
		at    float64
		beat  Beat
		acked time.Duration // 0 for no ack
		store bool          // a record is asked for
		slow  bool          // and does not reach the disk
	}
	one, two := Beat{Epoch: 1, TTL: ttl}, Beat{Epoch: 2, TTL: ttl}
	longer, shorter := Beat{Epoch: 1, TTL: 2 * ttl}, Beat{Epoch: 1, TTL: time.Second}
	for name, test := range map[string]struct {
		stored Record
		seen   uint64
		steps  []step
	}{
		"an epoch is stored before its first ack": {steps: []step{
			{beat: one, store: true, slow: true}, {beat: one, store: true}, {beat: one, acked: ttl},
		}},
		"no other epoch for a ttl after the last ack": {stored: Record{1, ttl}, steps: []step{
			{at: 10, beat: one, acked: ttl}, {at: 12.999, beat: two}, {at: 13, beat: two, store: true}, {at: 13, beat: two, acked: ttl},
		}},
		"a promise never shrinks": {stored: Record{1, ttl}, steps: []step{
			{at: 10, beat: one, acked: ttl}, {at: 10.5, beat: shorter, acked: time.Second}, {at: 12.999, beat: two},
		}},
		"a longer ttl is granted once stored": {stored: Record{1, ttl}, steps: []step{
			{beat: longer, acked: ttl, store: true}, {at: 1, beat: longer, acked: 2 * ttl}, {at: 6.999, beat: two}, {at: 7, beat: two, store: true},
		}},
		"storing a longer ttl keeps the promise": {stored: Record{1, ttl}, steps: []step{
			{at: 10, beat: longer, acked: ttl, store: true}, {at: 12.999, beat: two},
		}},
		"no epoch below one that has beaten": {stored: Record{1, ttl}, steps: []step{{beat: two}, {beat: one}, {at: 60, beat: one}}},
		"no epoch below one seen elsewhere":  {stored: Record{1, ttl}, seen: 2, steps: []step{{beat: one}}},
		"a restart acks the stored epoch at once, and no lower one": {stored: Record{2, ttl}, steps: []step{
			{beat: one}, {beat: two, acked: ttl}, {at: 60, beat: one},
		}},
		"a restart waits for the stored ttl": {stored: Record{1, 2 * ttl}, steps: []step{
			{at: 5.999, beat: two}, {at: 6, beat: two, store: true},
		}},
		"a release voids the promise": {stored: Record{1, ttl}, steps: []step{
			{beat: Beat{Epoch: 2, TTL: time.Second, Released: 1}, store: true},
			{beat: Beat{Epoch: 2, TTL: time.Second, Released: 1}, acked: time.Second},
			{at: 0.999, beat: Beat{Epoch: 3, TTL: ttl, Released: 1}},
			{at: 1, beat: Beat{Epoch: 3, TTL: ttl, Released: 1}, store: true},
		}},
		"a release of another epoch does not": {stored: Record{1, ttl}, steps: []step{{beat: Beat{Epoch: 3, TTL: ttl, Released: 2}}}},
	} {
		t.Run(name, func(t *testing.T) {
			p := NewPromiser(test.stored, 0)
			p.See(test.seen)
			for i, s := range test.steps {
				s.beat.Token = Token{"p", s.beat.Epoch, uint64(i)}
				ack, record := p.Receive(s.beat, second(s.at))
				if (ack != nil) != (s.acked != 0) || ack != nil && *ack != (Ack{s.beat.Token, s.acked}) {
					t.Fatalf("step %d: ack %+v, want one for %s", i, ack, s.acked)
				}
				if (record != nil) != s.store || record != nil && *record != (Record{s.beat.Epoch, s.beat.TTL}) {
					t.Fatalf("step %d: record %+v, want one: %t", i, record, s.store)
				}
				if record != nil && !s.slow {
					p.Stored(*record)
				}
			}
		})
	}
}

// round sends a beat, which the members with the given letters ack.
func round(h *Holder, at Instant, members string) {
	beat := h.Beat(at, wal.Position{})
	for _, id := range members {
		h.Receive(string(id), Ack{beat.Token, beat.TTL})
	}
}

func TestDeadline(t *testing.T) {
	three := electorate("abc", "abc")
	for name, test := range map[string]struct {
		terms   Terms
		resumed bool
		rounds  []string // who acks the beat of second 1, 2 and so on; a holds
		want    float64  // the beat that the lease counts from, or 0
	}{
		"a sole voter begins alone":        {Terms{Electorate: electorate("a", "a")}, false, []string{"a"}, 1},
		"a majority begins":                {Terms{Electorate: three}, false, []string{"ab"}, 1},
		"a minority does not":              {Terms{Electorate: three}, false, []string{"a", "aa"}, 0},
		"nor all but the holder":           {Terms{Electorate: three}, false, []string{"bc"}, 0},
		"nor half":                         {Terms{Electorate: electorate("abcd", "ab")}, false, []string{"ab"}, 0},
		"nor strangers":                    {Terms{Electorate: three}, false, []string{"axy"}, 0},
		"nor the failsafe":                 {Terms{Electorate: electorate("abc", "a"), Failsafe: true}, false, []string{"a"}, 0},
		"half keep it":                     {Terms{Electorate: electorate("abcd", "ab")}, false, []string{"abc", "ad", "a"}, 2},
		"a minority does not keep it":      {Terms{Electorate: three}, false, []string{"ab", "ac", "a"}, 2},
		"the holder's own ack bounds it":   {Terms{Electorate: three}, false, []string{"abc", "bc"}, 1},
		"all data members keep it":         {Terms{Electorate: electorate("abcde", "ab"), Failsafe: true}, false, []string{"abc", "ab"}, 2},
		"only in failsafe mode":            {Terms{Electorate: electorate("abcde", "ab")}, false, []string{"abc", "ab"}, 1},
		"and not without one of them":      {Terms{Electorate: electorate("abcde", "abf"), Failsafe: true}, false, []string{"abcf", "ab"}, 1},
		"a change needs the new set":       {Terms{Electorate: three, Next: new(electorate("acd", "a"))}, false, []string{"abc", "ab"}, 1},
		"and the old one":                  {Terms{Electorate: three, Next: new(electorate("acd", "a"))}, false, []string{"abd", "ad"}, 1},
		"a resumed epoch needs only half":  {Terms{Electorate: electorate("ab", "ab")}, true, []string{"a"}, 1},
		"but has no lease before its acks": {Terms{Electorate: three}, true, nil, 0},
	} {
		t.Run(name, func(t *testing.T) {
			test.terms.Epoch, test.terms.TTL = 1, ttl
			h := NewHolder("a", "p", test.terms, test.resumed)
			for i, members := range test.rounds {
				round(h, second(float64(i+1)), members)
			}
			var want Instant
			if test.want != 0 {
				want = second(test.want).Add(Span(ttl))
			}
			if got := h.Deadline(); got != want {
				t.Errorf("deadline %s, want %s", got.Sub(0), want.Sub(0))
			}
		})
	}
}

func soleHolder() *Holder {
	return NewHolder("a", "p", Terms{Epoch: 2, TTL: ttl, Electorate: electorate("a", "a")}, false)
}

func TestAnAckCountsFromItsOwnBeat(t *testing.T) {
	const last = rememberedBeats + 10
	h := soleHolder()
	for i := 1; i <= last; i++ {
		round(h, second(float64(i)), "")
	}
	for _, step := range []struct {
		name string
		ack  Ack
		want Instant
	}{
		{"another process", Ack{Token{"q", 2, last}, ttl}, 0},
		{"another epoch", Ack{Token{"p", 1, last}, ttl}, 0},
		{"a beat not yet sent", Ack{Token{"p", 2, last + 1}, ttl}, 0},
		{"a forgotten beat", Ack{Token{"p", 2, 10}, ttl}, 0},
		{"the oldest remembered beat", Ack{Token{"p", 2, 11}, ttl}, second(11).Add(Span(ttl))},
		{"a shorter promise", Ack{Token{"p", 2, last}, time.Second}, second(last).Add(Span(time.Second))},
		{"an overtaken ack", Ack{Token{"p", 2, 12}, ttl}, second(last).Add(Span(time.Second))},
	} {
		if h.Receive("a", step.ack); h.Deadline() != step.want {
			t.Fatalf("%s: deadline %s, want %s", step.name, h.Deadline().Sub(0), step.want.Sub(0))
		}
	}
}

func TestARaisedTTLKeepsTheOldRateUntilGranted(t *testing.T) {
	h := NewHolder("a", "p", Terms{Epoch: 1, TTL: ttl, Electorate: electorate("abc", "abc")}, false)
	if h.Interval() >= Interval(ttl) {
		t.Errorf("an epoch that has not begun beats only every %s", h.Interval())
	}
	round(h, second(1), "ab")
	h.TTL = 10 * ttl
	if round(h, second(2), "a"); h.Interval() != ttl/10 {
		t.Errorf("before the grant: every %s", h.Interval())
	}
	if round(h, second(3), "ab"); h.Interval() != ttl {
		t.Errorf("after the grant: every %s", h.Interval())
	}
}

func TestACloneStandsStill(t *testing.T) {
	h := soleHolder()
	round(h, second(1), "a")
	clone, before := h.Clone(), h.Deadline()
	if round(h, second(2), "a"); clone.Deadline() != before {
		t.Error("the clone's deadline moved")
	}
}

func TestSpanCoversDriftAndTheFence(t *testing.T) {
	for _, ttl := range []time.Duration{500 * time.Millisecond, 3 * time.Second, 5 * time.Minute} {
		if span := Span(ttl); span <= 2*Interval(ttl) || (span+FenceTime)*105/100 > ttl {
			t.Errorf("Span(%s) = %s", ttl, span)
		}
	}
}
