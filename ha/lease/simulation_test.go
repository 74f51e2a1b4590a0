package lease

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pgha/pgha/postgres/wal"
)

const tick = 20 * time.Millisecond

type simHost struct {
	id       string
	rate     float64
	uptime   Instant
	side     int // of a partition
	disk     Record
	storing  bool
	promiser *Promiser
}

// simEpoch is an epoch with its holder and its guard.
type simEpoch struct {
	host     *simHost
	holder   *Holder
	nextBeat Instant
	armed    Instant
	released bool
}

// simulation runs the rules with careless agents: anyone takes the lock at any
// time, and a deposed holder beats on.
type simulation struct {
	*rand.Rand
	now    time.Duration
	due    map[time.Duration][]func()
	hosts  []*simHost
	epochs []*simEpoch
	// lock and revision stand for the replicated state.
	lock     Terms
	revision int
}

func newSimulation(seed uint64) *simulation {
	s := &simulation{Rand: rand.New(rand.NewPCG(seed, 0)), due: map[time.Duration][]func(){}}
	for i := range 2 + s.IntN(4) {
		h := &simHost{id: fmt.Sprint(i), rate: 1 + 0.05*float64(s.IntN(2)), uptime: second(1 + 1000*s.Float64())}
		h.promiser = NewPromiser(Record{}, s.clock(h))
		s.hosts = append(s.hosts, h)
	}
	s.lock = Terms{TTL: s.anyTTL(), Failsafe: s.IntN(2) == 0, Electorate: s.anyElectorate("0")}
	return s
}

func (s *simulation) clock(h *simHost) Instant {
	return h.uptime.Add(time.Duration(float64(s.now) * h.rate))
}

func (s *simulation) anyTTL() time.Duration {
	return []time.Duration{500 * time.Millisecond, time.Second, 3 * time.Second}[s.IntN(3)]
}

func (s *simulation) anyElectorate(holder string) Electorate {
	var e Electorate
	for _, h := range s.hosts {
		if h.id == holder || s.IntN(4) > 0 {
			e.Voters = append(e.Voters, h.id)
		}
		if h.id == holder || s.IntN(3) > 0 {
			e.Data = append(e.Data, h.id)
		}
	}
	return e
}

// every is true once in the given time, on average.
func (s *simulation) every(d time.Duration) bool { return s.IntN(int(d/tick)) == 0 }

// later is mostly soon, and sometimes seconds late.
func (s *simulation) later(f func()) {
	ticks := 1
	if s.IntN(10) == 0 {
		ticks += s.IntN(200)
	}
	at := s.now + time.Duration(ticks)*tick
	s.due[at] = append(s.due[at], f)
}

// send loses, delays or repeats a message.
func (s *simulation) send(from, to *simHost, deliver func()) {
	if from.side == to.side {
		for range []int{0, 1, 1, 1, 1, 2}[s.IntN(6)] {
			s.later(deliver)
		}
	}
}

func (s *simulation) receive(e *simEpoch, h *simHost, beat Beat) {
	p := h.promiser
	ack, record := p.Receive(beat, s.clock(h))
	if ack != nil {
		s.send(h, e.host, func() { e.holder.Receive(h.id, *ack) })
	}
	if record != nil && !h.storing {
		h.storing = true
		s.later(func() {
			if h.promiser == p {
				h.disk, h.storing = *record, false
				p.Stored(*record)
				s.receive(e, h, beat)
			}
		})
	}
}

func (s *simulation) restart(h *simHost) {
	h.promiser, h.storing = NewPromiser(h.disk, s.clock(h)), false
	for _, e := range s.epochs {
		if e.host == h {
			e.holder = NewHolder(h.id, s.now.String(), e.holder.Terms, e.armed > s.clock(h))
		}
	}
}

func (s *simulation) disturb() {
	h := s.hosts[s.IntN(len(s.hosts))]
	if s.every(2 * time.Second) {
		h.side = s.IntN(3) / 2
	}
	if s.every(3 * time.Second) {
		s.restart(h)
	}
	if s.every(4*time.Second) && slices.Contains(s.lock.Electorate.Data, h.id) {
		s.revision++
		s.lock.Epoch++
		e := &simEpoch{host: h, holder: NewHolder(h.id, s.now.String(), s.lock, false)}
		s.epochs = append(s.epochs[max(0, len(s.epochs)-3):], e)
	}
}

func (s *simulation) hold(e *simEpoch) {
	now, current := s.clock(e.host), e.holder.Epoch == s.lock.Epoch
	if s.every(10 * time.Second) {
		e.holder.TTL = s.anyTTL()
	}
	if now >= e.nextBeat {
		beat := e.holder.Beat(now, wal.Position{})
		e.nextBeat = now.Add(max(e.holder.Interval(), 3*tick))
		for _, h := range s.hosts {
			s.send(e.host, h, func() { s.receive(e, h, beat) })
		}
	}
	if next := e.holder.Next; current && next == nil && s.every(3*time.Second) {
		s.changeElectorate(e, s.anyElectorate(e.host.id))
	}
	if deadline := e.holder.Deadline(); deadline > now {
		e.armed = deadline
	}
	if current && s.every(20*time.Second) {
		s.revision++
		e.released, s.lock.Released = true, e.holder.Epoch
	}
}

func (s *simulation) changeElectorate(e *simEpoch, next Electorate) {
	if min(e.holder.Deadline(), e.holder.DeadlineUnder(next)) <= s.clock(e.host) {
		return
	}
	e.holder.Next = &next
	expected := s.revision
	s.later(func() {
		if s.revision == expected {
			s.revision++
			s.lock.Electorate = next
			s.later(func() { e.holder.Electorate, e.holder.Next = next, nil })
		}
	})
}

// step advances by a tick, and returns the epochs whose servers may be writing.
func (s *simulation) step() (writing []uint64) {
	s.now += tick
	for _, f := range s.due[s.now] {
		f()
	}
	delete(s.due, s.now)
	s.disturb()
	for _, e := range s.epochs {
		if !e.released {
			s.hold(e)
		}
		if !e.released && s.clock(e.host) < e.armed.Add(FenceTime) {
			writing = append(writing, e.holder.Epoch)
		}
	}
	return writing
}

func TestLeasesNeverOverlap(t *testing.T) {
	const seeds = 60
	successions := 0
	for seed := range uint64(seeds) {
		var last uint64
		for s := newSimulation(seed); s.now < time.Minute; {
			switch writing := s.step(); {
			case len(writing) == 0:
			case len(writing) > 1 || writing[0] < last:
				t.Fatalf("seed %d, at %s: epochs %v may write, after epoch %d", seed, s.now, writing, last)
			case writing[0] > last:
				last = writing[0]
				successions++
			}
		}
	}
	if successions < 3*seeds {
		t.Errorf("only %d epochs had a lease, which proves little", successions)
	}
}
