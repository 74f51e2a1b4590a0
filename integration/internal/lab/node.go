package lab

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
)

// A Node is one host. Its paths are valid on the host and in the test alike.
type Node struct {
	Name    string
	Addr    string
	Witness bool
	// Capabilities are ambient in what is started as postgres from now on.
	Capabilities []uintptr

	// On the host's disk.
	ConfigFile, SecretFile, StateDir, DataDir string
	// Beside the disk. SocketDir is emptied at each boot.
	Binary, SocketDir string

	c     *Cluster
	index int
	dir   string
	disk  disk
	ns    *namespace // Nil while the power is off.
	agent *Process
	// daemons are the last runs of etcd and Patroni.
	daemons map[string]*Process
	// logPipe is nil if the agent writes straight to its log.
	logPipe *logPipe

	// lastServerLog stands in for the server's log while the disk is away.
	lastServerLog string
	// serverHistory is that log over all earlier boots, with the lines that
	// power losses took. This boot's lines begin at logAtBoot.
	serverHistory string
	logAtBoot     int
}

func (c *Cluster) addNode(name string, witness bool) {
	c.t.Helper()
	dir := filepath.Join(c.dir, name)
	mount := filepath.Join(dir, mountName)
	index := len(c.Nodes) + 1
	n := &Node{
		Name: name, Addr: c.network.addr(index), Witness: witness, Capabilities: c.options.Capabilities,
		ConfigFile: filepath.Join(mount, "pgha.toml"),
		SecretFile: filepath.Join(mount, "secret"),
		StateDir:   filepath.Join(mount, "state"),
		DataDir:    filepath.Join(mount, "data"),
		Binary:     filepath.Join(dir, "pgha"),
		SocketDir:  filepath.Join(dir, "run"),
		daemons:    map[string]*Process{},
		c:          c, index: index, dir: dir,
		disk: disk{image: filepath.Join(dir, "disk.img"), dir: mount},
	}
	c.Nodes = append(c.Nodes, n)
	must(c.t, c.pg.mkdir(dir))
	must(c.t, os.Link(sharedBinary, n.Binary))
	if c.options.Measured {
		n.disk.moveToRealDisk(c.t)
		n.ReplaceBinary()
	}
	if c.options.PipedLogs {
		n.pipeLog()
	}
	n.provision()
}

func (n *Node) String() string { return n.Name }

// provision boots a host that is off from a new disk.
func (n *Node) provision() {
	n.c.t.Helper()
	must(n.c.t, n.disk.format(n.c.pg))
	n.Boot()
	n.WriteFile(n.ConfigFile, n.nodeFile(n.c.options.Tags[n.Name]))
	n.WriteFile(n.SecretFile, n.c.secret+"\n")
	if n.c.options.Password {
		n.WriteFile(n.passwordFile(), Password+"\n")
	}
}

func (n *Node) passwordFile() string { return filepath.Join(n.disk.dir, "superuser") }

// WriteFile writes a file that only the postgres user can read, and that
// survives a power loss.
func (n *Node) WriteFile(path, content string) {
	n.c.t.Helper()
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	must(n.c.t, err)
	_, err = file.WriteString(content)
	must(n.c.t, errors.Join(err, file.Chown(n.c.pg.uid, n.c.pg.gid), file.Sync(), file.Close()))
	dir, err := os.Open(filepath.Dir(path))
	must(n.c.t, err)
	must(n.c.t, errors.Join(dir.Sync(), dir.Close()))
}

// ReadFile returns a file's content.
func (n *Node) ReadFile(path string) string {
	n.c.t.Helper()
	content, err := os.ReadFile(path)
	must(n.c.t, err)
	return string(content)
}

// EditConfig replaces text that must occur in the node file.
func (n *Node) EditConfig(from, to string) {
	n.c.t.Helper()
	content := n.ReadFile(n.ConfigFile)
	if !strings.Contains(content, from) {
		n.c.t.Fatalf("no %q in the node file:\n%s", from, content)
	}
	n.WriteFile(n.ConfigFile, strings.Replace(content, from, to, 1))
}

// SetTags writes the node file afresh, with these tags. It does not tell the agent.
func (n *Node) SetTags(tags Table) {
	n.c.t.Helper()
	n.WriteFile(n.ConfigFile, n.nodeFile(tags))
}

// ReplaceBinary puts a new copy of pgha in place of the host's, as an upgrade does.
func (n *Node) ReplaceBinary() {
	n.c.t.Helper()
	// Written by another process: a file that this one had open for writing
	// during some fork could be "busy" when it is executed.
	must(n.c.t, system("cp", sharedBinary, n.Binary+".new"))
	must(n.c.t, os.Rename(n.Binary+".new", n.Binary))
}

// Remove deletes a file or a folder from the host's disk, for good.
func (n *Node) Remove(path string) {
	n.c.t.Helper()
	must(n.c.t, os.RemoveAll(path))
	dir, err := os.Open(filepath.Dir(path))
	must(n.c.t, err)
	must(n.c.t, errors.Join(dir.Sync(), dir.Close()))
}
