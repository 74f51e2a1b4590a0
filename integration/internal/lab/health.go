package lab

import (
	"fmt"
	"slices"
)

// WaitPrimary waits until one of the nodes (by default, any) is writable and
// reports itself as the primary.
func (c *Cluster) WaitPrimary(among ...*Node) (primary *Node) {
	c.t.Helper()
	among = c.dataNodes(among)
	c.Eventually(fmt.Sprintf("one of %v is the primary", among), func() (err error) {
		if primary, err = writable(among); err != nil {
			return err
		}
		var s Status
		if err := primary.decode("status", &s); err != nil || s.Primary == primary.Name {
			return err
		}
		return fmt.Errorf("%s is writable, but its status is %+v", primary, s)
	})
	return primary
}

// WaitHealthy waits until every host is a voter in a healthy cluster, by its
// own account and by PostgreSQL's. It returns the primary.
func (c *Cluster) WaitHealthy() (primary *Node) {
	c.t.Helper()
	c.Eventually("the cluster is healthy", func() (err error) {
		primary, err = c.Healthy()
		return err
	})
	return primary
}

// Healthy is one look of WaitHealthy.
func (c *Cluster) Healthy() (*Node, error) {
	// SQL comes first because it is much cheaper than starting pgha.
	primary, err := writable(c.dataNodes(nil))
	if err != nil {
		return nil, err
	}
	for _, n := range c.dataNodes(nil) {
		if n == primary {
			continue
		}
		if err := n.streamsFrom(primary); err != nil {
			return nil, err
		}
	}
	for _, n := range c.Nodes {
		if err := n.reportsHealthy(primary); err != nil {
			return nil, err
		}
	}
	return primary, nil
}

// WaitStreaming waits until the node is a streaming standby of primary.
func (n *Node) WaitStreaming(primary *Node) {
	n.c.t.Helper()
	n.c.Eventually(fmt.Sprintf("%s streams from %s", n, primary), func() error { return n.streamsFrom(primary) })
}

func writable(among []*Node) (*Node, error) {
	for _, n := range among {
		if n.Writable() {
			return n, nil
		}
	}
	return nil, fmt.Errorf("none of %v is writable", among)
}

// streamsFrom asks both ends: a sender outlives a standby that lost power.
func (n *Node) streamsFrom(primary *Node) error {
	if err := n.holds("SELECT count(*) = 1 FROM pg_stat_wal_receiver WHERE status = 'streaming'"); err != nil {
		return err
	}
	return primary.holds(fmt.Sprintf(
		"SELECT count(*) > 0 FROM pg_stat_replication WHERE application_name = '%s' AND state = 'streaming'", n.Name))
}

func (n *Node) reportsHealthy(primary *Node) error {
	var s Status
	if err := n.decode("status", &s); err != nil {
		return err
	}
	unwell := slices.ContainsFunc(n.c.Nodes, func(peer *Node) bool {
		m, want := s.Member(peer), "streaming"
		if peer == primary || peer.Witness {
			want = "running"
		}
		return !m.Alive || !m.Voter || m.State != want
	})
	if unwell || !s.Healthy || !s.Quorum || s.Primary != primary.Name || len(s.Members) != len(n.c.Nodes) {
		return fmt.Errorf("%s is writable, and the status on %s is %+v", primary, n, s)
	}
	return nil
}
