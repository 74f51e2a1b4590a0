package lab

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
)

var lastClusterID atomic.Int32

// A Cluster is a set of hosts on one network, with one secret.
type Cluster struct {
	// Nodes holds the data nodes, then the witnesses.
	Nodes []*Node

	t       *testing.T
	options Options
	pg      installation
	network network
	dir     string
	secret  string
}

// Start returns a healthy cluster whose primary is its first node.
func Start(t *testing.T, options Options) *Cluster {
	t.Helper()
	c := Formed(t, options)
	if primary := c.WaitHealthy(); primary != c.Nodes[0] {
		t.Fatalf("%s became the primary while the cluster was forming", primary)
	}
	return c
}

// Formed returns a cluster that all hosts have joined. Its database is a copy,
// with the system identifier of other tests': for an initdb, use New and Form.
func Formed(t *testing.T, options Options) *Cluster {
	t.Helper()
	c := New(t, options)
	// Only initdb sets the password.
	if !options.Password {
		c.Nodes[0].copyTemplate()
	}
	c.Form(c.Nodes...)
	return c
}

// New returns hosts that are on and have their node files, but run nothing yet.
func New(t *testing.T, options Options) *Cluster {
	t.Helper()
	c := &Cluster{
		t:       t,
		options: options,
		pg:      require(t),
		network: network{id: int(lastClusterID.Add(1))},
		secret:  rand.Text() + rand.Text(),
	}
	c.dir = filepath.Join(root, c.network.name())
	must(t, c.network.create())
	t.Cleanup(c.close)
	must(t, os.Mkdir(c.dir, 0o755))
	for i := range cmp.Or(options.Nodes, 3) {
		c.addNode(fmt.Sprintf("n%d", i+1), false)
	}
	for i := range options.Witnesses {
		c.addNode(fmt.Sprintf("w%d", i+1), true)
	}
	return c
}

// Form starts the nodes' agents, founds a cluster on the first and joins the rest.
func (c *Cluster) Form(nodes ...*Node) {
	c.t.Helper()
	for _, n := range nodes {
		n.StartAgent()
	}
	nodes[0].Pgha("init").Succeeds()
	for _, n := range nodes[1:] {
		n.Pgha("join", nodes[0].Addr).Succeeds()
	}
}

// SetApart takes a host out of Nodes: it stays on the network, and is no member.
func (c *Cluster) SetApart(n *Node) {
	all := c.Nodes
	c.Nodes = c.Except(n)
	c.t.Cleanup(func() { c.Nodes = all })
}

// Node returns the host of that name.
func (c *Cluster) Node(name string) *Node {
	c.t.Helper()
	for _, n := range c.Nodes {
		if n.Name == name {
			return n
		}
	}
	c.t.Fatalf("no host is named %q", name)
	return nil
}

// dataNodes drops the witnesses from nodes, which default to the whole cluster.
func (c *Cluster) dataNodes(nodes []*Node) []*Node {
	if len(nodes) == 0 {
		nodes = c.Nodes
	}
	var data []*Node
	for _, n := range nodes {
		if !n.Witness {
			data = append(data, n)
		}
	}
	return data
}

func (c *Cluster) close() {
	var on []*Node
	for _, n := range c.Nodes {
		n.checkRaces()
		if n.ns != nil {
			on = append(on, n)
		}
	}
	if c.t.Failed() {
		c.report()
	}
	if err := c.powerOff(on); err != nil {
		c.t.Errorf("power off: %v", err)
		return
	}
	if err := c.network.destroy(); err != nil {
		c.t.Error(err)
	}
	if err := os.RemoveAll(c.dir); err != nil {
		c.t.Error(err)
	}
}
