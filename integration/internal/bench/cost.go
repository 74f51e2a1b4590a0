package bench

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pgha/pgha/integration/internal/lab"
)

// Formation times three empty hosts until they are a healthy cluster.
func Formation(t *testing.T, setup Setup, rounds int, result *Result) {
	for range rounds {
		t.Run("round", func(t *testing.T) {
			c, system := setup.hosts(t)
			began := time.Now()
			system.Form(nil)
			roles(t, c, setup.Mode)
			result.Add(Elapsed, time.Since(began).Seconds())
		})
	}
}

// Idle measures all that runs on each host but PostgreSQL, for 30 s a round.
func Idle(t *testing.T, setup Setup, rounds int, result *Result) {
	const length = 30 * time.Second
	c, system := setup.hosts(t)
	system.Form(nil)
	system.Settle()
	time.Sleep(length / 3)
	for range rounds {
		before := map[*lab.Node]time.Duration{}
		for _, n := range c.Nodes {
			before[n], _ = usage(t, n)
		}
		time.Sleep(length)
		for _, n := range c.Nodes {
			cpu, kilobytes := usage(t, n)
			result.Add(CPU, 100*float64(cpu-before[n])/float64(length))
			result.Add(Memory, float64(kilobytes)/1024)
		}
	}
}

func usage(t *testing.T, n *lab.Node) (cpu time.Duration, kilobytes int64) {
	read := func(pid int, name string) string {
		content, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, name)) // It may have ended.
		return string(content)
	}
	for _, pid := range n.Processes() {
		if name := read(pid, "comm"); name == "" || name == "postgres\n" {
			continue
		}
		// The process's CPU clock is exact, where /proc counts ticks.
		var clock unix.Timespec
		if err := unix.ClockGettime(int32(^pid<<3|2), &clock); err != nil {
			t.Fatal(err)
		}
		_, rest, _ := strings.Cut(read(pid, "smaps_rollup"), "\nPss:")
		pss, err := strconv.ParseInt(strings.Fields(rest)[0], 10, 64)
		if err != nil {
			t.Fatal(err)
		}
		cpu, kilobytes = cpu+time.Duration(clock.Nano()), kilobytes+pss
	}
	return cpu, kilobytes
}
