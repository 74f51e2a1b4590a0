package lab

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// renumberStep keeps the new addresses clear of the old ones.
const renumberStep = 40

// Renumber boots a host that is off on a new address, and puts that in its node
// file. It starts no agent. No load may be running.
func (n *Node) Renumber() {
	n.c.t.Helper()
	old := n.Addr
	n.index += renumberStep
	n.Addr = n.c.network.addr(n.index)
	n.c.t.Logf("renumber %s from %s to %s", n, old, n.Addr)
	n.Boot()
	n.EditConfig(`advertise = "`+old+`"`, `advertise = "`+n.Addr+`"`)
}

var (
	hostsFile = filepath.Join(root, "hosts")
	hostsLock sync.Mutex
)

// ownResolver gives the sandbox its own hosts file, and has each host ask only
// its own loopback for any other name.
var ownResolver = sync.OnceValue(func() error {
	if os.Getenv(stageVar) != stageTests {
		return errors.New("not in the sandbox")
	}
	for name, content := range map[string]string{"hosts": "127.0.0.1 localhost\n", "resolv.conf": "nameserver 127.0.0.1\n"} {
		path := filepath.Join(root, name)
		if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
			return err
		}
		// A link into the real /run leads nowhere here, which also means loopback.
		if err := unix.Mount(path, "/etc/"+name, "", unix.MS_BIND, ""); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("mount /etc/%s: %w", name, err)
		}
	}
	return nil
})

func (c *Cluster) editHosts(edit func(string) string) {
	c.t.Helper()
	must(c.t, ownResolver())
	hostsLock.Lock()
	defer hostsLock.Unlock()
	content, err := os.ReadFile(hostsFile)
	must(c.t, err)
	must(c.t, os.WriteFile(hostsFile, []byte(edit(string(content))), 0o644))
}

// AdvertiseByName puts a host name in the node file. After unregister, a
// look-up of that name hangs on the hosts that are on at the time.
func (n *Node) AdvertiseByName() (name string, unregister func()) {
	c := n.c
	c.t.Helper()
	name = n.Name + "." + c.network.name() + ".test"
	line := n.Addr + " " + name + "\n"
	c.editHosts(func(hosts string) string { return hosts + line })
	n.EditConfig(`advertise = "`+n.Addr+`"`, `advertise = "`+name+`"`)
	return name, func() {
		c.t.Helper()
		c.editHosts(func(hosts string) string { return strings.Replace(hosts, line, "", 1) })
		for _, host := range c.Nodes {
			if host.ns == nil {
				continue
			}
			var silent net.PacketConn
			must(c.t, host.ns.do(func() (err error) {
				silent, err = net.ListenPacket("udp", "127.0.0.1:53")
				return err
			}))
			c.t.Cleanup(func() { _ = silent.Close() })
		}
	}
}
