package bench

import (
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

// aftermath is how long the writers are watched once they are back, for a second stall.
const aftermath = 500 * time.Millisecond

// A Run is one cluster, which takes the same fault again and again.
type Run struct {
	t      *testing.T
	c      *lab.Cluster
	system System
	load   *lab.Load
	result *Result
	// seen counts the acks of earlier rounds.
	seen int
}

// A Trial is what to do to a cluster.
type Trial struct {
	Fault func(r *Run, primary, standby *lab.Node)
	// Prepare, if set, comes before each fault.
	Prepare func(*Run)
}

// Measure repeats the trial's fault.
func (trial Trial) Measure(t *testing.T, setup Setup, rounds int, result *Result) {
	r := begin(t, setup, nil)
	r.repeat(trial, rounds, result)
}

func begin(t *testing.T, setup Setup, seed func(*lab.Cluster, *lab.Node)) *Run {
	r := &Run{t: t}
	r.c, r.system = setup.hosts(t)
	if seed == nil {
		r.system.Form(nil)
	} else {
		r.system.Form(func(first *lab.Node) { seed(r.c, first) })
	}
	primary, _ := r.system.Settle()
	r.load = r.c.StartLoad(primary)
	return r
}

func (r *Run) repeat(trial Trial, rounds int, result *Result) {
	r.result = result
	for range rounds {
		if trial.Prepare != nil {
			trial.Prepare(r)
		}
		primary, standby := r.system.Settle()
		r.load.WaitWrites(primary)
		r.seen = len(r.load.Acks())
		time.Sleep(100*time.Millisecond + rand.N(r.system.Period()))
		trial.Fault(r, primary, standby)
	}
	r.load.CheckOneWriter()
}

// recovery waits for writes, and notes the longest time without one and the
// acknowledged rows that are gone. It returns the primary.
func (r *Run) recovery(from time.Time, among ...*lab.Node) *lab.Node {
	primary := r.load.WaitWrites(among...)
	time.Sleep(aftermath)
	r.load.WaitWrites(primary)
	acks := r.load.AcksAfter(r.seen)
	r.result.Add(Outage, longestGap(acks, from).Seconds())
	r.result.Add(RowsLost, float64(len(r.load.Missing(primary, acks))))
	return primary
}

func longestGap(acks []lab.Ack, from time.Time) (longest time.Duration) {
	slices.SortFunc(acks, func(a, b lab.Ack) int { return a.Acked.Compare(b.Acked) })
	for i := 1; i < len(acks); i++ {
		before := slices.MaxFunc([]time.Time{acks[i-1].Acked, from}, time.Time.Compare)
		longest = max(longest, acks[i].Acked.Sub(before))
	}
	return longest
}

// watchRejoin times, from now, how long the host takes to stream from another.
// It asks seldom, so as not to slow the takeover down.
func (r *Run) watchRejoin(n *lab.Node, primaries ...*lab.Node) (wait func()) {
	began, done := time.Now(), make(chan time.Duration, 1)
	go func() {
		for r.t.Context().Err() == nil {
			time.Sleep(100 * time.Millisecond)
			if slices.ContainsFunc(primaries, func(primary *lab.Node) bool { return streams(n, primary) }) {
				done <- time.Since(began)
				return
			}
		}
	}()
	return func() {
		until(r.t, n.Name+" streams again", func() bool { return len(done) > 0 })
		r.result.Add(Rejoin, (<-done).Seconds())
	}
}

// PowerLoss cuts the power of the primary's host.
func PowerLoss(r *Run, primary, _ *lab.Node) {
	primary.PowerOff()
	next := r.recovery(r.system.Lost(primary), r.c.Except(primary)...)
	primary.Boot()
	rejoined := r.watchRejoin(primary, next)
	r.system.Restart(primary)
	rejoined()
}

// Switchover hands the primary role to a standby.
func Switchover(r *Run, primary, standby *lab.Node) {
	rejoined := r.watchRejoin(primary, standby)
	r.system.Switchover(primary, standby)
	r.recovery(time.Time{}, standby)
	rejoined()
}

// Crash kills the primary's postmaster.
func Crash(r *Run, primary, _ *lab.Node) {
	drops := len(r.load.Drops(primary))
	primary.Signal(syscall.SIGKILL, primary.PostmasterPID())
	until(r.t, "the writer loses its session", func() bool { return len(r.load.Drops(primary)) > drops })
	r.recovery(time.Time{})
}

// StandbyLoss cuts the power of a synchronous standby's host.
func StandbyLoss(r *Run, primary, standby *lab.Node) {
	standby.PowerOff()
	r.recovery(time.Time{}, primary)
	standby.Boot()
	r.system.Restart(standby)
}
