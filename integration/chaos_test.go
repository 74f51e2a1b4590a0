package integration

import (
	"cmp"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/chaos"
	"github.com/pgha/pgha/integration/internal/lab"
)

var chaosModes = []chaos.Mode{
	{Name: "async"},
	{Name: "on", Options: lab.Options{Settings: lab.Table{"synchronous_mode": "on"}}},
	{Name: "strict", Options: lab.Options{Settings: lab.Table{"synchronous_mode": "on", "synchronous_mode_strict": true}}},
	{Name: "quorum", Options: lab.Options{Settings: lab.Table{"synchronous_mode": "quorum"}}},
	{Name: "witness", Options: lab.Options{Nodes: 2, Witnesses: 1, Settings: lab.Table{"synchronous_mode": "on"}}},
	{Name: "five", Options: lab.Options{Witnesses: 2}},
}

// TestChaos is the fault run. Its defaults make it short.
//
//	PGHA_CHAOS_FAULTS  how many faults, shared out among the modes
//	PGHA_CHAOS_SEED    a number, or "random"
//	PGHA_CHAOS_MODES   names from chaosModes with commas between, or "all"
//	PGHA_CHAOS_TTL     the lease, which also scales how long the faults last
func TestChaos(t *testing.T) {
	t.Parallel()
	faults := fromEnv(t, "PGHA_CHAOS_FAULTS", "16", strconv.Atoi)
	ttl := fromEnv(t, "PGHA_CHAOS_TTL", "1500ms", time.ParseDuration)
	seed := fromEnv(t, "PGHA_CHAOS_SEED", "1", func(text string) (uint64, error) {
		if text == "random" {
			return rand.Uint64N(1e9), nil
		}
		return strconv.ParseUint(text, 10, 64)
	})
	modes := pickModes(t, cmp.Or(os.Getenv("PGHA_CHAOS_MODES"), "async,on,strict,quorum"))

	var tallies []*chaos.Tally
	began := time.Now()
	t.Logf("seed %d", seed)
	t.Cleanup(func() {
		t.Logf("seed %d, ttl %s, %s\n%s", seed, ttl, time.Since(began).Round(time.Second), chaos.Summary(tallies))
	})
	for i, mode := range modes {
		mode.Options.TTL, mode.Options.SmallSegments = ttl, true
		tally := chaos.NewTally(mode)
		tallies = append(tallies, tally)
		t.Run(mode.Name, func(t *testing.T) {
			t.Parallel()
			chaos.Run(t, mode, seed, (faults+i)/len(modes), tally)
		})
	}
}

func pickModes(t *testing.T, names string) (modes []chaos.Mode) {
	if names == "all" {
		return chaosModes
	}
	for name := range strings.SplitSeq(names, ",") {
		i := slices.IndexFunc(chaosModes, func(m chaos.Mode) bool { return m.Name == name })
		if i < 0 {
			t.Fatalf("PGHA_CHAOS_MODES: there is no mode %q", name)
		}
		modes = append(modes, chaosModes[i])
	}
	return modes
}

func fromEnv[T any](t *testing.T, name, fallback string, parse func(string) (T, error)) T {
	t.Helper()
	value, err := parse(cmp.Or(os.Getenv(name), fallback))
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return value
}
