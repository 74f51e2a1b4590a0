package config

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const (
	defaultClusterPort = 7432

	bootstrapPrefix = "bootstrap."
	tagPrefix       = "tags."
)

// nodeKeys lists the keys of the node file outside [bootstrap], bound to the
// fields of n.
func nodeKeys(n *Node) []key {
	path := pathFrom(filepath.Dir(n.Path))
	return slices.Concat([]key{
		bind("name", &n.Name, asName),
		bind("cluster", &n.Cluster, asName),
		bind("advertise", &n.Advertise, asAdvertised),
		bind("listen", &n.Listen, asBindAddress),
		bind("state_dir", &n.StateDir, path),
		bind("secret_file", &n.SecretFile, path),
		bind("witness", &n.Witness, asBool),
		bind("postgres.data_dir", &n.Postgres.DataDir, optional(path)),
		bind("postgres.bin_dir", &n.Postgres.BinDir, optional(path)),
		bind("postgres.port", &n.Postgres.Port, intBetween(1, maxPort)),
		bind("postgres.listen", &n.Postgres.Listen, asListenAddresses),
		bind("postgres.socket_dir", &n.Postgres.SocketDir, path),
		bind("postgres.superuser_password_file", &n.Postgres.SuperuserPasswordFile, optional(path)),
		bind("postgres.superuser", &n.Postgres.Superuser, asRole),
		bind("postgres.config_dir", &n.Postgres.ConfigDir, optional(path)),
		bind("postgres.wal_dir", &n.Postgres.WALDir, optional(path)),
		bind("clone.commands", &n.Clone, restoresFrom(filepath.Dir(n.Path))),
		bind("log.format", &n.Log.Format, oneOf("text", "json")),
		bind("log.level", &n.Log.Level, asLevel),
		bind("tags.nofailover", &n.Tags.NoFailover, asBool),
		bind("tags.nosync", &n.Tags.NoSync, asBool),
		bind("tags.noloadbalance", &n.Tags.NoLoadBalance, asBool),
		bind("tags.failover_priority", &n.Tags.FailoverPriority, intBetween(-maxPriority, maxPriority)),
		bind("tags.sync_priority", &n.Tags.SyncPriority, intBetween(-maxPriority, maxPriority)),
		bind("tags.zone", &n.Tags.Zone, asTagText),
		bind("tags.replicatefrom", &n.Tags.ReplicateFrom, optional(asName)),
		bind("tags.clonefrom", &n.Tags.CloneFrom, asBool),
		bind("tags.replay_delay", &n.Tags.ReplayDelay, durationBetween(0, 24*day)),
	}, n.API.keys(path), n.VIP.keys(), n.Proxy.keys(), n.Hooks.keys(), n.Watchdog.keys(path))
}

// Load reads and validates a node file. It touches no other file, so a missing
// secret or data directory is not its concern.
func Load(path string) (Node, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return Node{}, fmt.Errorf("locate the node file: %w", err)
	}
	text, err := readText(path, nil)
	if errors.Is(err, os.ErrNotExist) {
		return Node{}, fmt.Errorf("%w; create the node file, or name another with --config or PGHA_CONFIG", err)
	}
	if err != nil {
		return Node{}, err
	}
	return Parse(path, text)
}

// Parse is Load for the text of a file at an absolute path.
func Parse(path, text string) (Node, error) {
	doc, err := parseTOML(path, text)
	if err != nil {
		return Node{}, err
	}
	n := Node{
		Path:       path,
		Cluster:    "main",
		StateDir:   "/var/lib/pgha",
		SecretFile: "/etc/pgha/secret",
		Postgres:   Postgres{Port: 5432, SocketDir: "/var/run/postgresql", Superuser: "postgres"},
		Watchdog:   Watchdog{Mode: WatchdogOff, Device: "/dev/watchdog"},
		Log:        Log{Format: "text", Level: slog.LevelInfo},
		Tags:       Tags{FailoverPriority: 1, SyncPriority: 1},
		Bootstrap:  DefaultSettings(),
	}
	if err := doc.applyTo(nodeSchema(&n)); err != nil {
		return Node{}, err
	}
	for _, step := range []func() error{n.complete, n.completeAPI, n.completeVIP, n.completeProxy, n.completeHooks, n.checkPaths, n.checkPorts} {
		if err := step(); err != nil {
			return Node{}, doc.locate("", err)
		}
	}
	if err := n.Bootstrap.Validate(); err != nil {
		return Node{}, doc.locate(bootstrapPrefix, err)
	}
	return n, nil
}

func nodeSchema(n *Node) schema {
	s := settingsSchema(&n.Bootstrap, bootstrapPrefix)
	s.keys = append(nodeKeys(n), s.keys...)
	s.open = append(s.open, openTable{tagPrefix, func(name string, v any) error {
		return n.Tags.setCustom(name, v, s.keys)
	}})
	return s
}

// complete fills in the defaults that depend on other keys or on the host, and
// insists on the keys that have none.
func (n *Node) complete() error {
	switch {
	case n.Advertise == "":
		return blame(`is missing; add the address at which peers reach this node, as in advertise = "192.0.2.11"`, "advertise")
	case n.Postgres.DataDir == "" && !n.Witness:
		return blame("is missing; set data_dir under [postgres], or witness = true for a node that only votes", "postgres.data_dir")
	}
	if n.Name == "" {
		host, err := os.Hostname()
		n.Name, _, _ = strings.Cut(host, ".")
		if err != nil || !namePattern.MatchString(n.Name) {
			return blame(`is missing, and the host's name cannot stand in for it; add a line such as name = "n1"`, "name")
		}
	}
	n.Advertise = withPort(n.Advertise, defaultClusterPort)
	n.Listen = withPort(cmp.Or(n.Listen, n.Advertise), portOf(n.Advertise))
	n.Postgres.Listen = cmp.Or(n.Postgres.Listen, n.defaultPostgresListen())
	n.Tags.NoFailover = n.Tags.NoFailover || n.Tags.FailoverPriority <= 0
	n.Tags.NoSync = n.Tags.NoSync || n.Tags.SyncPriority <= 0
	if n.Tags.ReplayDelay > 0 {
		n.Tags.NoFailover, n.Tags.NoSync, n.Tags.NoLoadBalance = true, true, true
	}
	if n.Postgres.ConfigDir == n.Postgres.DataDir {
		n.Postgres.ConfigDir = ""
	}
	return nil
}

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$`)

func asName(v any) (string, error) {
	s, err := asText(v)
	if err == nil && !namePattern.MatchString(s) {
		err = errors.New("must be 1 to 63 ASCII letters, digits, '_', '.' or '-', and start with a letter or digit")
	}
	return s, err
}

// asRole keeps out the quote that pg_hba.conf has no way to escape.
func asRole(v any) (string, error) {
	s, err := asIdentifier(v)
	if err == nil && (s == "" || strings.Contains(s, `"`)) {
		err = errors.New("must be a role's name, without a double quote")
	}
	return s, err
}

func asLevel(v any) (slog.Level, error) {
	var level slog.Level
	s, err := oneOf("debug", "info", "warn", "error")(v)
	if err == nil {
		err = level.UnmarshalText([]byte(s))
	}
	return level, err
}
