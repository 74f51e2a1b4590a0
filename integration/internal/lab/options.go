package lab

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

const (
	// DefaultTTL is the lease unless the options name another.
	DefaultTTL = 3 * time.Second
	// Password is the superuser's when Options.Password is set.
	Password = "correct horse's battery"
)

// A Table holds the keys of one TOML table.
type Table map[string]any

// Options describe a cluster. The zero value is three data nodes.
type Options struct {
	Nodes     int // Data nodes, named n1, n2, ...
	Witnesses int // Named w1, w2, ...
	TTL       time.Duration

	Tags       map[string]Table // By node name.
	Settings   Table            // [bootstrap]
	PostgreSQL Table            // [bootstrap.postgresql]
	Parameters Table            // [bootstrap.postgresql.parameters]

	// Tables adds tables to a node's file, by their names.
	Tables func(*Node) map[string]Table

	// Capabilities is the first value of each node's.
	Capabilities []uintptr

	// SmallSegments has Start and Formed use WAL files of 1 MB,
	// which a light load crosses the ends of.
	SmallSegments bool
	// Measured makes the hosts fit for timing: their disks lie on a real one and
	// honour flushes, each has its own copy of pgha, and writers hardly pause.
	Measured bool
	// Delay is how long a packet takes from one host to another.
	Delay time.Duration
	// PipedLogs has the agents log through pipes, which BlockLog needs.
	PipedLogs bool
	// Password sets superuser_password_file, and makes the test's clients use it.
	Password bool
}

func (n *Node) nodeFile(tags Table) string {
	o := n.c.options
	var b strings.Builder
	writeTable(&b, "", Table{
		"name": n.Name, "cluster": "lab", "advertise": n.Addr,
		"state_dir": n.StateDir, "secret_file": n.SecretFile, "witness": n.Witness,
	})
	writeTable(&b, "tags", tags)
	if o.Tables != nil {
		tables := o.Tables(n)
		for _, name := range slices.Sorted(maps.Keys(tables)) {
			writeTable(&b, name, tables[name])
		}
	}
	if n.Witness {
		return b.String()
	}

	postgres, method := Table{"data_dir": n.DataDir, "socket_dir": n.SocketDir}, "trust"
	if o.Password {
		postgres["superuser_password_file"], method = n.passwordFile(), "scram-sha-256"
	}
	// Only the test's own address is let in, so hosts must authenticate to each other.
	hba := fmt.Sprintf("host all all %s/32 %s", n.c.network.addr(clientIndex), method)
	writeTable(&b, "postgres", postgres)
	writeTable(&b, "bootstrap", Table{"ttl": cmp.Or(o.TTL, DefaultTTL).String()}, o.Settings)
	writeTable(&b, "bootstrap.postgresql", Table{"pg_hba": []string{hba}}, o.PostgreSQL)
	writeTable(&b, "bootstrap.postgresql.parameters", Table{"shared_buffers": "16MB"}, o.Parameters)
	return b.String()
}

// writeTable merges the layers, later ones winning.
func writeTable(b *strings.Builder, name string, layers ...Table) {
	merged := Table{}
	for _, layer := range layers {
		maps.Copy(merged, layer)
	}
	if name != "" && len(merged) > 0 {
		fmt.Fprintf(b, "\n[%s]\n", name)
	}
	for _, key := range slices.Sorted(maps.Keys(merged)) {
		// JSON's scalars and arrays are valid TOML.
		value, err := json.Marshal(merged[key])
		if err != nil {
			panic(err)
		}
		fmt.Fprintf(b, "%s = %s\n", key, value)
	}
}
