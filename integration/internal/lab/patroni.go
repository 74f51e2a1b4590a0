package lab

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// StartPatroni puts etcd and Patroni on hosts that run nothing yet, and returns
// when the first is the leader and the others are replicas. settings are laid
// over bootstrap.dcs. The data is in DataDir, and SQL works as under pgha.
func (c *Cluster) StartPatroni(settings Table, nodes ...*Node) {
	c.t.Helper()
	var peers, clients []string
	for _, n := range nodes {
		peers, clients = append(peers, n.Name+"=http://"+n.Addr+":2380"), append(clients, n.Addr+":2379")
	}
	for _, n := range nodes {
		n.WriteFile(n.etcdFile(), n.asYAML(Table{
			"name": n.Name, "data-dir": filepath.Join(n.disk.dir, "etcd"), "initial-cluster": strings.Join(peers, ","),
			"listen-peer-urls": "http://" + n.Addr + ":2380", "initial-advertise-peer-urls": "http://" + n.Addr + ":2380",
			"listen-client-urls": "http://" + n.Addr + ":2379", "advertise-client-urls": "http://" + n.Addr + ":2379",
			"enable-grpc-gateway": true,
		}))
		n.WriteFile(n.PatroniFile(), n.asYAML(n.patroniConfig(settings, clients)))
		n.StartEtcd()
	}
	nodes[0].StartPatroni()
	nodes[0].WaitHTTP("/primary", http.StatusOK, `"running"`)
	for _, n := range nodes[1:] {
		n.StartPatroni()
	}
	for _, n := range nodes[1:] {
		n.WaitHTTP("/replica", http.StatusOK)
	}
}

func (n *Node) patroniConfig(settings Table, etcd []string) Table {
	api, server := fmt.Sprintf("%s:%d", n.Addr, APIPort), fmt.Sprintf("%s:%d", n.Addr, PostgresPort)
	parameters, initdb := Table{"shared_buffers": "16MB"}, []any{"data-checksums", Table{"encoding": "UTF8"}}
	maps.Copy(parameters, n.c.options.Parameters)
	dcs := Table{"postgresql": Table{
		"use_pg_rewind": true, "parameters": parameters,
		"pg_hba": []string{
			"local all all trust", "host all all " + n.c.network.addr(clientIndex) + "/32 trust",
			"host all all all scram-sha-256", "host replication replicator all scram-sha-256", "local replication all trust",
		},
	}}
	maps.Copy(dcs, settings)
	return Table{
		"scope": "lab", "name": n.Name, "etcd3": Table{"hosts": etcd}, "watchdog": Table{"mode": "off"},
		"restapi":   Table{"listen": api, "connect_address": api},
		"bootstrap": Table{"dcs": dcs, "initdb": initdb},
		"tags":      n.c.options.Tags[n.Name],
		"postgresql": Table{
			"listen": server, "connect_address": server, "data_dir": n.DataDir, "bin_dir": n.c.pg.binDir,
			"pgpass": filepath.Join(n.disk.dir, "pgpass"), "use_unix_socket": true, "use_unix_socket_repl": true,
			"parameters": Table{"unix_socket_directories": n.SocketDir}, "basebackup": Table{"checkpoint": "fast"},
			"authentication": Table{
				"superuser":   Table{"username": "postgres", "password": Password},
				"replication": Table{"username": "replicator", "password": Password},
			},
		},
	}
}

// asYAML writes JSON, which is YAML too. Patroni takes no null for a table.
func (n *Node) asYAML(table Table) string {
	maps.DeleteFunc(table, func(_ string, value any) bool { inner, ok := value.(Table); return ok && inner == nil })
	text, err := json.MarshalIndent(table, "", " ")
	must(n.c.t, err)
	return string(text)
}

// PatroniFile is the host's patroni.yml.
func (n *Node) PatroniFile() string { return filepath.Join(n.disk.dir, "patroni.yml") }

func (n *Node) etcdFile() string { return filepath.Join(n.disk.dir, "etcd.yml") }

// StartEtcd starts the etcd that Cluster.StartPatroni has set up, as after a boot.
func (n *Node) StartEtcd() *Process {
	n.c.t.Helper()
	return n.startDaemon("etcd", "--config-file", n.etcdFile())
}

// StartPatroni is StartEtcd for Patroni.
func (n *Node) StartPatroni() *Process {
	n.c.t.Helper()
	return n.startDaemon("patroni", n.PatroniFile())
}

// StopDaemon ends "etcd" or "patroni" as its unit would, by SIGTERM to its main process alone.
func (n *Node) StopDaemon(name string) {
	n.c.t.Helper()
	n.Signal(syscall.SIGTERM, n.daemons[name].cmd.Process.Pid)
	n.daemons[name].Wait()
}

// startDaemon runs a program until the host is off, and shows the end of its log if the test fails.
func (n *Node) startDaemon(name string, args ...string) *Process {
	t := n.c.t
	t.Helper()
	path := filepath.Join(n.dir, name+".log")
	log, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	must(t, err)
	defer log.Close()
	p := n.prepare(Command{Args: append([]string{Tool(t, name)}, args...)})
	p.cmd.Stdout, p.cmd.Stderr = log, log
	n.start(p)
	n.daemons[name] = p
	t.Cleanup(func() {
		if content, err := os.ReadFile(path); err == nil && t.Failed() {
			t.Logf("%s on %s:\n%s", name, n, content[max(0, len(content)-4000):])
		}
	})
	return p
}
