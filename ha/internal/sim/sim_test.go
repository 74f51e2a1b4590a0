package sim

import (
	"bytes"
	"flag"
	"os"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"testing"
)

var (
	seeds = flag.Uint64("seeds", 40, "how many seeds to run")
	first = flag.Uint64("first", 1, "the first of them")
	seed  = flag.Uint64("seed", 0, "run only this seed, and print its trace")
	step  = flag.Uint64("step", 1, "the distance between two of them")
	most  = flag.Int64("failures", 5, "stop after this many failures")
)

func TestSeeds(t *testing.T) {
	if *seed != 0 {
		if _, err := Run(*seed, os.Stdout); err != nil {
			t.Fatal(err)
		}
		return
	}
	defer debug.SetGCPercent(debug.SetGCPercent(800))
	var next atomic.Uint64
	var failures atomic.Int64
	var mu sync.Mutex
	var total Stats
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for n := next.Add(1) - 1; n < *seeds && failures.Load() < *most; n = next.Add(1) - 1 {
				stats, err := Run(*first+n**step, nil)
				if err != nil {
					failures.Add(1)
					t.Errorf("seed %d: %v\nreplay it with: make simulate SEED=%[1]d", *first+n**step, err)
				} else if stats.Reinitted > 0 {
					t.Logf("seed %d needed a reinit", *first+n**step)
				}
				mu.Lock()
				total.Add(stats)
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	t.Logf("%+v", total)
	if !t.Failed() && *seeds >= 1000 && (total.Promotions == 0 || total.Switchovers == 0 || total.Rewinds == 0 || total.Vetoes == 0 || total.LostByAsyncOrForce == 0) {
		t.Error("the seeds do not reach every kind of event")
	}
}

func TestASeedRepeatsExactly(t *testing.T) {
	for seed := range uint64(10) {
		var once, again bytes.Buffer
		_, _ = Run(seed, &once)
		_, _ = Run(seed, &again)
		if once.Len() == 0 || !bytes.Equal(once.Bytes(), again.Bytes()) {
			t.Errorf("seed %d gave two different traces", seed)
		}
	}
}
