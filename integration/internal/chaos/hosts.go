package chaos

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

// hosts lets faults overlap, and plays each host's service manager.
type hosts struct {
	t *testing.T
	c *lab.Cluster

	// off and down count the faults that keep a host without power, or without an agent.
	off, down map[*lab.Node]int
	// ending holds the hosts whose agent was made to end: by SIGTERM, if true.
	ending map[*lab.Node]bool
	// cuts holds the network's faults.
	cuts []*func()
	// commands are those of this round.
	commands []*lab.Process
}

func newHosts(t *testing.T, c *lab.Cluster) *hosts {
	return &hosts{t: t, c: c, off: map[*lab.Node]int{}, down: map[*lab.Node]int{}, ending: map[*lab.Node]bool{}}
}

func (h *hosts) cutPower(nodes ...*lab.Node) (repair func()) {
	on := slices.DeleteFunc(slices.Clone(nodes), func(n *lab.Node) bool { return !n.On() })
	if len(on) == 0 {
		return nil
	}
	h.c.PowerOff(on...)
	for _, n := range on {
		h.off[n]++
		h.ending[n] = false
	}
	return func() {
		for _, n := range on {
			h.off[n]--
		}
	}
}

// keepDown is for a host whose agent has been made to end.
func (h *hosts) keepDown(n *lab.Node) (repair func()) {
	h.ending[n] = false
	h.down[n]++
	return func() { h.down[n]-- }
}

func (h *hosts) stopAgent(n *lab.Node) (repair func()) {
	if !n.AgentRuns() {
		return nil
	}
	signal(n, syscall.SIGTERM, []int{n.AgentPID()})
	repair = h.keepDown(n)
	h.ending[n] = true
	return repair
}

func (h *hosts) cut(apply func()) (repair func()) {
	apply()
	h.cuts = append(h.cuts, &apply)
	return func() {
		h.cuts = slices.DeleteFunc(h.cuts, func(other *func()) bool { return other == &apply })
		h.c.Heal()
		for _, other := range h.cuts {
			(*other)()
		}
	}
}

// supervise starts what no fault keeps down. It returns an error while an
// agent or a command is still to end.
func (h *hosts) supervise() (unsettled error) {
	for _, n := range h.c.Nodes {
		if !n.On() && h.off[n] == 0 {
			n.Boot()
		}
		orderly, ending := h.ending[n]
		switch {
		case !n.On() || h.down[n] > 0:
		case n.AgentRuns() && ending:
			unsettled = fmt.Errorf("the agent of %s has not ended", n)
		case n.AgentRuns():
		case !ending:
			h.t.Fatalf("the agent of %s ended unasked, with status %d", n, n.WaitAgentExit())
		default:
			// SIGTERM kills an agent that is too young to have a handler.
			if orderly && n.WaitAgentExit() > 0 {
				h.t.Errorf("the agent of %s stopped with status %d", n, n.WaitAgentExit())
			}
			delete(h.ending, n)
			n.StartAgent()
		}
	}
	if slices.ContainsFunc(h.commands, (*lab.Process).Running) {
		return errors.New("a command has not ended")
	}
	return unsettled
}
