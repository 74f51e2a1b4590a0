package lab

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"time"
)

// An Ack is a commit that a server acknowledged.
type Ack struct {
	ID          int64
	Node        *Node
	Timeline    int
	XID         uint64
	Sent, Acked time.Time
}

// Finish stops the load, and checks what must hold after any fault: there was
// one writer at a time, and the copies (by default, all) end up equal.
func (l *Load) Finish(copies ...*Node) {
	l.c.t.Helper()
	l.Stop()
	l.CheckOneWriter()
	l.c.WaitEqual(loadTable, copies...)
}

// CheckOneWriter fails the test if a primary acknowledged a commit after a
// successor's first.
func (l *Load) CheckOneWriter() {
	l.c.t.Helper()
	if err := oneWriter(l.Acks()); err != nil {
		l.c.t.Error(err)
	}
}

// oneWriter tells primaries apart by node and timeline: a node can return to
// the role on a new timeline, and two nodes can use the same timeline number.
func oneWriter(acks []Ack) error {
	type term struct {
		node     *Node
		timeline int
	}
	var current Ack // The first ack of the latest term.
	seen := map[term]bool{}
	for _, ack := range slices.SortedFunc(slices.Values(acks), func(a, b Ack) int { return a.Acked.Compare(b.Acked) }) {
		if t := (term{ack.Node, ack.Timeline}); !seen[t] {
			seen[t], current = true, ack
		} else if t != (term{current.Node, current.Timeline}) {
			return fmt.Errorf("two writers: counting from the first ack of %s on timeline %d, "+
				"%s on timeline %d was sent row %d at %s and acknowledged it at %s",
				current.Node, current.Timeline, ack.Node, ack.Timeline, ack.ID,
				ack.Sent.Sub(current.Acked), ack.Acked.Sub(current.Acked))
		}
	}
	return nil
}

// Missing returns those of the acks whose rows the node lacks.
func (l *Load) Missing(n *Node, acks []Ack) []Ack {
	l.c.t.Helper()
	missing, err := l.Lacks(n, acks)
	must(l.c.t, err)
	return missing
}

// Lacks is Missing for a node that may be down.
func (l *Load) Lacks(n *Node, acks []Ack) ([]Ack, error) {
	if len(acks) == 0 {
		return nil, nil
	}
	first := slices.MinFunc(acks, func(a, b Ack) int { return cmp.Compare(a.ID, b.ID) })
	ids, err := n.Query(fmt.Sprintf("SELECT id FROM %s WHERE id >= %d", loadTable, first.ID))
	if err != nil {
		return nil, err
	}
	present := make(map[string]bool, len(ids))
	for _, id := range ids {
		present[id] = true
	}
	return slices.DeleteFunc(slices.Clone(acks), func(ack Ack) bool { return present[strconv.FormatInt(ack.ID, 10)] }), nil
}

// CheckPresent fails the test if the node lacks the row of any of the acks.
func (l *Load) CheckPresent(n *Node, acks []Ack) {
	l.c.t.Helper()
	if missing := l.Missing(n, acks); len(missing) > 0 {
		l.c.t.Errorf("%s lacks %d of %d acknowledged rows, first %+v", n, len(missing), len(acks), missing[0])
	}
}

// Drops returns the errors with which the node ended its writer's connections.
func (l *Load) Drops(n *Node) []error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.drops[n])
}

// CheckNoDrops fails the test if one of the nodes ever ended its writer's connection.
func (l *Load) CheckNoDrops(nodes ...*Node) {
	l.c.t.Helper()
	for _, n := range nodes {
		if drops := l.Drops(n); len(drops) > 0 {
			l.c.t.Errorf("%s dropped %d client connections, first: %v", n, len(drops), drops[0])
		}
	}
}

// Failures counts the connections and the writes that a node has failed.
func (l *Load) Failures(n *Node) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.failures[n]
}
