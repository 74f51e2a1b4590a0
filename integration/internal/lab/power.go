package lab

import (
	"errors"
	"os"
	"path/filepath"
)

// PowerOff cuts the hosts' power at the same moment. Peers and clients hear
// nothing more, and writes that were not synced are lost.
func (c *Cluster) PowerOff(nodes ...*Node) {
	c.t.Helper()
	c.t.Logf("power off %v", nodes)
	for _, n := range nodes {
		n.requireOn()
		n.checkRaces()
		n.lastServerLog, n.serverHistory = n.ServerLog(), n.wholeServerLog()
	}
	must(c.t, c.powerOff(nodes))
}

// powerOff cuts the links, then the disks, and only then kills. Whatever a
// process does on seeing another die thus reaches neither a peer nor the disk.
func (c *Cluster) powerOff(nodes []*Node) error {
	errs := []error{c.network.onLinks(nodes, "link set %s down")}
	for _, n := range nodes {
		errs = append(errs, n.disk.cut())
	}
	for _, n := range nodes {
		errs = append(errs, n.ns.killAll())
	}
	// Deleting a link is slow, and the hosts must not live through it.
	errs = append(errs, c.network.onLinks(nodes, "link del %s"))
	for _, n := range nodes {
		errs = append(errs, n.ns.close(), n.disk.unmount())
		n.ns, n.agent = nil, nil
	}
	return errors.Join(errs...)
}

// PowerOff cuts the host's power.
func (n *Node) PowerOff() {
	n.c.t.Helper()
	n.c.PowerOff(n)
}

// Boot turns the host on without starting its agent.
func (n *Node) Boot() {
	t := n.c.t
	t.Helper()
	if n.ns != nil {
		t.Fatalf("%s is already on", n)
	}
	must(t, os.RemoveAll(n.SocketDir))
	must(t, n.c.pg.mkdir(n.SocketDir))
	must(t, n.disk.mount())
	ns, err := newNamespace()
	must(t, err)
	n.ns = ns
	n.logAtBoot = len(n.ServerLog())
	must(t, n.c.network.plug(n.index, ns, n.c.options.Delay/2))
}

// PowerOn boots the host and starts its agent.
func (n *Node) PowerOn() {
	n.c.t.Helper()
	n.Boot()
	n.StartAgent()
}

// Wipe reinstalls the host: it keeps its name, address, node file and secret,
// and is left on, with no agent.
func (n *Node) Wipe() {
	n.c.t.Helper()
	if n.ns != nil {
		n.PowerOff()
	}
	n.c.t.Logf("wipe %s", n)
	n.provision()
}

// Freeze makes every write to the host's disk hang until Thaw.
func (n *Node) Freeze() {
	n.c.t.Helper()
	n.c.t.Logf("freeze the disk of %s", n)
	must(n.c.t, n.disk.freeze())
}

// Thaw undoes Freeze.
func (n *Node) Thaw() {
	n.c.t.Helper()
	n.c.t.Logf("thaw the disk of %s", n)
	must(n.c.t, n.disk.thaw())
}

// FillDisk leaves no free block on the host's disk, until free is called.
func (n *Node) FillDisk() (free func()) {
	t := n.c.t
	t.Helper()
	t.Logf("fill the disk of %s", n)
	path := filepath.Join(n.disk.dir, "filler")
	must(t, fill(path))
	return func() { must(t, os.Remove(path)) }
}

// On reports whether the host has power.
func (n *Node) On() bool { return n.ns != nil }

func (n *Node) requireOn() {
	n.c.t.Helper()
	if n.ns == nil {
		n.c.t.Fatalf("%s is off", n)
	}
}
