package chaos

import (
	"math/rand/v2"
	"slices"
	"syscall"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

// A kind is a way to hurt a cluster.
type kind struct {
	name   string
	weight int
	// planned is true of what must lose nothing in any mode.
	planned bool
	// inject returns the repair, or nil if the fault does not apply now.
	inject func(*run, aim) (repair func())
}

// An aim is the host that a fault is for, and another for those that need two.
type aim struct {
	host, other *lab.Node
	random      *rand.Rand
}

var kinds = []kind{
	{"power loss of one host", 4, false, func(r *run, a aim) func() { return r.cutPower(a.host) }},
	{"power loss while replication lags", 4, false, outrunAndCutPower},
	{"power loss of two hosts", 2, false, func(r *run, a aim) func() { return r.cutPower(a.host, a.other) }},
	{"power loss of all hosts", 2, false, func(r *run, _ aim) func() { return r.cutPower(r.c.Nodes...) }},
	{"partition", 4, false, partition},
	{"partition of one link", 2, false, cutLink},
	{"partition one way", 3, false, cutOneWay},
	{"SIGKILL agent", 2, false, kill(agent)},
	{"SIGKILL guard", 2, false, kill(guard)},
	{"SIGKILL agent and guard", 1, false, kill(agent, guard)},
	{"SIGKILL postmaster", 2, false, kill(postmaster)},
	{"SIGKILL backend", 2, false, kill(backend)},
	{"SIGSTOP agent", 2, false, suspend(agent)},
	{"SIGSTOP guard", 1, false, suspend(guard)},
	{"SIGSTOP postmaster", 1, false, suspend(postmaster)},
	{"SIGSTOP backend", 1, false, suspend(backend)},
	{"SIGSTOP agent, guard and postmaster", 1, false, suspend(agent, guard, postmaster)},
	{"orderly stop", 3, true, func(r *run, a aim) func() { return r.stopAgent(a.host) }},
	{"switchover", 4, true, switchover},
}

func drawKind(random *rand.Rand) kind {
	var urn []kind
	for _, k := range kinds {
		urn = append(urn, slices.Repeat([]kind{k}, k.weight)...)
	}
	return urn[random.IntN(len(urn))]
}

// A fault is one use of a kind.
type fault struct {
	kind
	lasts time.Duration
	// A later fault comes once the agents have logged so many lines, or after
	// the delay. Both count from the fault before, or from its repair.
	afterRepair bool
	lines       int
	delay       time.Duration
	// random is the fault's own, so that what it draws does not shift later rounds.
	random *rand.Rand

	// repair is set while the fault lasts.
	repair func()
	due    time.Time
}

func drawRound(random *rand.Rand, ttl time.Duration, atMost int) []*fault {
	upTo := func(d time.Duration) time.Duration { return time.Duration(random.Int64N(int64(d))) }
	round := make([]*fault, min(1+random.IntN(3), atMost))
	for i := range round {
		round[i] = &fault{
			kind: drawKind(random), lasts: upTo(3 * ttl),
			afterRepair: random.IntN(2) == 0, lines: 1 + random.IntN(10), delay: ttl/2 + upTo(2*ttl),
			random: rand.New(rand.NewPCG(random.Uint64(), 0)),
		}
	}
	return round
}

// outrunAndCutPower leaves forks, and standbys that differ, which a fast network seldom does.
func outrunAndCutPower(r *run, a aim) func() {
	if !a.host.On() {
		return nil
	}
	behind := r.c.Except(a.host)
	if a.random.IntN(2) == 0 {
		behind = []*lab.Node{a.other}
	}
	defer r.cut(func() { r.c.BlockPort(lab.PostgresPort, a.host, behind...) })()
	time.Sleep(200 * time.Millisecond)
	return r.cutPower(a.host)
}

func partition(r *run, a aim) func() {
	if len(r.c.Nodes) > 3 && a.random.IntN(2) == 0 {
		return r.cut(func() { r.c.Partition(a.host, a.other) })
	}
	return r.cut(func() { r.c.Partition(a.host) })
}

func cutLink(r *run, a aim) func() {
	ends := []*lab.Node{a.host, a.other}
	return r.cut(func() { r.c.DropOneWay(ends, ends) })
}

func cutOneWay(r *run, a aim) func() {
	from, to := []*lab.Node{a.host}, r.c.Except(a.host)
	if a.random.IntN(2) == 0 {
		from, to = to, from
	}
	return r.cut(func() { r.c.DropOneWay(from, to) })
}

func kill(roles ...role) func(*run, aim) func() {
	return func(r *run, a aim) func() {
		pids := find(a, roles)
		if pids == nil {
			return nil
		}
		// Stopped first, none can react to another's death.
		signal(a.host, syscall.SIGSTOP, pids)
		signal(a.host, syscall.SIGKILL, pids)
		if slices.Contains(roles, agent) {
			a.host.WaitAgentExit()
			return r.keepDown(a.host)
		}
		return func() {}
	}
}

func suspend(roles ...role) func(*run, aim) func() {
	return func(_ *run, a aim) func() {
		pids := find(a, roles)
		if pids == nil {
			return nil
		}
		signal(a.host, syscall.SIGSTOP, pids)
		return func() { signal(a.host, syscall.SIGCONT, pids) }
	}
}

func switchover(r *run, a aim) func() {
	if !a.host.AgentRuns() || a.other.Witness || a.other == r.primary {
		return nil
	}
	r.commands = append(r.commands, a.host.BeginPgha("switchover", "--candidate", a.other.Name, "--yes", "--timeout", "20s"))
	return func() {}
}
