// Package sim runs the real decisions, lease and replicated state against
// modelled hosts, servers, disks and networks, under faults and operators'
// commands. A seed decides everything, so a failure repeats exactly.
//
// checks.go holds what is demanded. faults.go and operator.go hold what is
// done to the cluster, and the other files are the models.
package sim

import (
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime/debug"
	"strings"
	"time"
)

const ms = time.Millisecond

// world is one simulation. Its time is the true time, which no host knows.
type world struct {
	rng    *rand.Rand
	now    time.Duration
	queue  []event
	serial uint64
	trace  io.Writer

	hosts []*host
	// ttl is the first setting, and the scale of the faults.
	ttl time.Duration
	net network
	raft
	ledger
	plot
	scripts
	Stats

	done    bool
	failure error
}

// process owns events: they die with it, and wait while it is stopped.
type process struct {
	dead         bool
	stoppedUntil time.Duration
}

type event struct {
	at     time.Duration
	serial uint64
	owner  *process
	run    func()
}

func (e *event) before(other *event) bool {
	return e.at < other.at || e.at == other.at && e.serial < other.serial
}

// Run simulates one seed, and returns the first thing that went wrong. trace may be nil.
func Run(seed uint64, trace io.Writer) (stats Stats, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	w := &world{rng: rand.New(rand.NewPCG(seed, 0)), trace: trace}
	w.begin(themes[seed%uint64(len(themes))])
	for !w.done && w.failure == nil {
		e := w.pop()
		w.now = e.at
		switch {
		case e.owner != nil && e.owner.dead:
		case e.owner != nil && e.owner.stoppedUntil > w.now:
			// Its goroutines wake in no particular order.
			w.schedule(e.owner, e.owner.stoppedUntil-w.now+w.between(0, 2*ms), e.run)
		default:
			e.run()
		}
	}
	w.Seeds, w.Time = 1, w.now
	return w.Stats, w.failure
}

func (w *world) after(delay time.Duration, run func()) { w.schedule(nil, delay, run) }

func (w *world) schedule(owner *process, delay time.Duration, run func()) {
	w.serial++
	e := event{w.now + max(delay, 0), w.serial, owner, run}
	w.queue = append(w.queue, e)
	i := len(w.queue) - 1
	for ; i > 0 && e.before(&w.queue[(i-1)/2]); i = (i - 1) / 2 {
		w.queue[i] = w.queue[(i-1)/2]
	}
	w.queue[i] = e
}

// pop is written out because container/heap allocates for every event.
func (w *world) pop() event {
	q := w.queue
	first, last := q[0], q[len(q)-1]
	q = q[:len(q)-1]
	i := 0
	for child := 1; child < len(q); i, child = child, 2*child+1 {
		if child+1 < len(q) && q[child+1].before(&q[child]) {
			child++
		}
		if !q[child].before(&last) {
			break
		}
		q[i] = q[child]
	}
	w.queue[i] = last
	w.queue = q
	return first
}

func (w *world) chance(p float64) bool { return w.rng.Float64() < p }

func (w *world) between(low, high time.Duration) time.Duration {
	return low + time.Duration(w.rng.Int64N(int64(high-low)+1))
}

// takes is the time of a step: up to usual, and now and then far more.
func (w *world) takes(usual time.Duration) time.Duration {
	if !w.calm && w.chance(w.slowness) {
		return w.between(usual, usual+w.ttl)
	}
	return w.between(usual/10, usual)
}

func pick[T any](w *world, among ...T) T { return among[w.rng.IntN(len(among))] }

func (w *world) log(who, format string, args ...any) {
	if w.trace != nil {
		fmt.Fprintf(w.trace, "%9.4f %-8s %s\n", w.now.Seconds(), who, fmt.Sprintf(format, args...))
	}
}

// describe spells out what pointers lead to, whose addresses differ between runs.
func describe(value any) string {
	encoded, _ := json.Marshal(value)
	return fmt.Sprintf("%T%s", value, strings.ReplaceAll(string(encoded), `"`, ""))
}

// Stats counts what happened, to show that the seeds did their work.
type Stats struct {
	Seeds, Decisions, Faults, Commands       int
	Promotions, Switchovers, Rewinds, Vetoes int
	Commits, LostByAsyncOrForce, Reinitted   int
	Time                                     time.Duration
}

// Add sums up two runs.
func (s *Stats) Add(other Stats) {
	s.Seeds += other.Seeds
	s.Decisions += other.Decisions
	s.Faults += other.Faults
	s.Commands += other.Commands
	s.Promotions += other.Promotions
	s.Switchovers += other.Switchovers
	s.Rewinds += other.Rewinds
	s.Vetoes += other.Vetoes
	s.Commits += other.Commits
	s.LostByAsyncOrForce += other.LostByAsyncOrForce
	s.Reinitted += other.Reinitted
	s.Time += other.Time
}
