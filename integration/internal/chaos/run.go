// Package chaos subjects a lab cluster under load to random faults, and judges
// it on what its clients saw and on the copies that it ends with.
//
// A run is a series of rounds. A round is up to three faults, each inside the
// recovery from the one before. Then everything is repaired, and the cluster
// must get healthy with no command from an operator.
//
// The seed fixes the faults and their delays. It cannot fix how the processes
// are scheduled, so a failure may take several runs to repeat.
package chaos

import (
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

// A Mode is a layout of hosts with its replication settings.
type Mode struct {
	Name    string
	Options lab.Options
}

func (m Mode) synchronous() bool { return m.Options.Settings["synchronous_mode"] != nil }

type run struct {
	*hosts
	mode Mode
	load *lab.Load

	// primary is the last host known to have acknowledged a commit.
	primary *lab.Node
	// judged counts the acks that have been looked for, and kept holds those found.
	judged int
	kept   []lab.Ack
	events map[lab.Event]bool
	tally  *Tally
}

// Run injects that many faults into a new cluster, and counts in tally as it goes.
func Run(t *testing.T, mode Mode, seed uint64, faults int, tally *Tally) {
	name := fnv.New64()
	name.Write([]byte(mode.Name))
	random := rand.New(rand.NewPCG(seed, name.Sum64()))

	c := lab.Formed(t, mode.Options)
	r := &run{hosts: newHosts(t, c), mode: mode, events: map[lab.Event]bool{}, tally: tally}
	r.primary = c.WaitHealthy()
	r.load = c.StartLoad(r.primary)
	r.newEvents()
	for faults > 0 && !t.Failed() {
		round := drawRound(random, mode.Options.TTL, faults)
		faults -= len(round)
		r.play(round)
		r.settle()
		r.judge(round)
	}
	r.load.Finish()
	r.load.CheckPresent(c.WaitHealthy(), r.kept)
}

// logf gives the time in the form of the hosts' logs.
func (r *run) logf(format string, args ...any) {
	r.t.Helper()
	r.t.Logf("%s %s", time.Now().Format("15:04:05.000"), fmt.Sprintf(format, args...))
}

// play returns when every fault of the round has been injected and repaired.
func (r *run) play(round []*fault) {
	repaired := func() bool { return !slices.ContainsFunc(round, func(f *fault) bool { return f.repair != nil }) }
	r.inject(round[0], nil)
	for _, next := range round[1:] {
		if next.afterRepair {
			r.passTime(round, repaired)
		}
		r.inject(next, r.awaitCue(round, next))
	}
	r.passTime(round, repaired)
}

// passTime repairs the faults as they fall due, until done.
func (r *run) passTime(round []*fault, done func() bool) {
	for ; !done(); time.Sleep(5 * time.Millisecond) {
		for _, f := range round {
			if f.repair != nil && time.Now().After(f.due) {
				r.logf("repair: %s", f.name)
				f.repair()
				f.repair = nil
			}
		}
		_ = r.supervise() // only settle waits for every agent
	}
}

// awaitCue waits for the fault's moment. Agents log each step of a recovery, so
// counting their lines reaches steps that are too short to hit by the clock. It
// returns the host that logged last.
func (r *run) awaitCue(round []*fault, f *fault) (busy *lab.Node) {
	sizes := map[*lab.Node]int64{}
	for _, n := range r.c.Nodes {
		sizes[n] = n.AgentLogSize()
	}
	lines, latest := 0, time.Now().Add(f.delay)
	r.passTime(round, func() bool {
		for _, n := range r.c.Nodes {
			if size := n.AgentLogSize(); size != sizes[n] {
				sizes[n], busy = size, n
				lines++
			}
		}
		return lines >= f.lines || time.Now().After(latest)
	})
	return busy
}

// inject draws other kinds until one applies: a witness has no postmaster to kill.
func (r *run) inject(f *fault, busy *lab.Node) {
	if acks := r.load.AcksAfter(r.judged); len(acks) > 0 {
		r.primary = acks[len(acks)-1].Node
	}
	for {
		target := r.c.Nodes[f.random.IntN(len(r.c.Nodes))]
		if aimed := f.random.IntN(3) > 0; aimed && busy != nil {
			target = busy
		} else if aimed {
			target = r.primary
		}
		others := r.c.Except(target)
		began := time.Now()
		if f.repair = f.inject(r, aim{target, others[f.random.IntN(len(others))], f.random}); f.repair != nil {
			r.logf("fault: %s, on %s, begun %s ago; the last primary is %s", f.name, target, time.Since(began).Round(time.Millisecond), r.primary)
			f.due = time.Now().Add(f.lasts)
			r.tally.faults[f.name]++
			return
		}
		f.kind = drawKind(f.random)
		_ = r.supervise() // only settle waits for every agent
	}
}

// settle waits until the repaired cluster is healthy and takes writes.
func (r *run) settle() {
	repaired := time.Now()
	r.c.Eventually("the cluster is healthy with no help", func() (err error) {
		if err := r.supervise(); err != nil {
			return err
		}
		_, err = r.c.Healthy()
		return err
	})
	took := time.Since(repaired)
	r.tally.longestRecovery = max(r.tally.longestRecovery, took)
	r.logf("healthy after %s", took.Round(time.Millisecond))
	r.primary = r.load.WaitWrites()
}
