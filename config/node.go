// Package config reads, defaults and validates what an operator writes: the
// node file, the secret files and the cluster settings.
//
// Errors name the file, the line and the key. They never repeat a value,
// because any value may turn out to hold a password.
package config

import (
	"cmp"
	"log/slog"
	"net"
	"os"
)

// Node is the node file with its defaults filled in and its paths absolute.
type Node struct {
	Path       string // the file that was read
	Name       string
	Cluster    string
	Advertise  string // host:port at which peers reach the cluster port
	Listen     string // host:port that the cluster port binds
	StateDir   string
	SecretFile string
	Witness    bool
	Postgres   Postgres
	API        API
	VIP        VIP
	Proxy      Proxy
	Hooks      Hooks
	Watchdog   Watchdog
	Clone      []Restore // what to try before pg_basebackup
	Log        Log
	Tags       Tags
	Bootstrap  Settings // the first settings of a cluster founded on this node
}

// Host returns the host part of Advertise, without brackets.
func (n Node) Host() string {
	host, _, _ := net.SplitHostPort(n.Advertise)
	return host
}

// Postgres describes the local server.
type Postgres struct {
	DataDir               string
	BinDir                string // empty: find the binaries that match the data
	Port                  int
	Listen                string // comma-separated, as in listen_addresses
	SocketDir             string
	SuperuserPasswordFile string // optional
	Superuser             string // the role that pgha makes its own with
	ConfigDir             string // empty: the data directory
	WALDir                string // empty: inside the data directory
}

// Log is the [log] table.
type Log struct {
	Format string // "text" or "json"
	Level  slog.Level
}

// DefaultPath is where the node file is, unless another is named.
const DefaultPath = "/etc/pgha/pgha.toml"

// Path returns the node file to use: flag, else $PGHA_CONFIG, else DefaultPath.
func Path(flag string) string {
	return cmp.Or(flag, os.Getenv("PGHA_CONFIG"), DefaultPath)
}
