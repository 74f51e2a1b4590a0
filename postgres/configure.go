package postgres

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/durable"
	"github.com/pgha/pgha/postgres/facts"
)

const (
	// postgresql.conf includes the first at its top, so that the operator's
	// lines overrule it, and the second at its end.
	defaultsFile = "pgha.defaults.conf"
	managedFile  = "pgha.conf"
	passwordFile = "pgpass"

	mainFile  = "postgresql.conf"
	autoFile  = "postgresql.auto.conf"
	hbaFile   = "pg_hba.conf"
	identFile = "pg_ident.conf"

	versionParameter = "pgha.settings_version"
	syncParameter    = "synchronous_standby_names"
	awaitParameter   = "synchronized_standby_slots"

	generated  = "# Written by pgha, which undoes any change to this file.\n"
	blockBegin = "# BEGIN pgha: written by pgha, which undoes any change up to the END line\n"
	blockEnd   = "# END pgha\n"
)

// recoveryTargets has the one that pgha uses last: PostgreSQL refuses to clear a target once another is set.
var recoveryTargets = []string{"recovery_target", "recovery_target_name", "recovery_target_time", "recovery_target_xid", "recovery_target_lsn"}

// Passwords are those of the roles that members use on each other.
type Passwords struct{ Replication, Rewind string }

// Config is all that pgha sets in a server's configuration.
type Config struct {
	Settings config.Settings
	// Version is that of the settings. The server shows it once it has read them.
	Version uint64
	// SyncNames, if set, is synchronous_standby_names, whatever the operator says.
	SyncNames *string
	// Awaited are the standbys' slots that must have WAL before a logical slot's client gets it, whatever the operator says.
	Awaited []string
	// Floors raise limits to what a standby needs to start.
	Floors facts.Limits
	// Upstream is where a standby streams from, if its Host is set.
	Upstream Source
	// ReplayDelay, if set, holds a standby's replay back.
	ReplayDelay time.Duration
	// MembersOnly turns every other new connection away, and ReadOnly makes transactions so by default.
	MembersOnly, ReadOnly bool
}

// StorePasswords writes the file that libpq reads the passwords from.
func (s *Server) StorePasswords(p Passwords) error {
	content := fmt.Sprintf("*:*:*:%s:%s\n*:*:*:%s:%s\n", replicationRole, p.Replication, rewindRole, p.Rewind)
	_, err := rewrite(s.statePath(passwordFile), func(string) string { return content })
	return err
}

// Configure makes the configuration files say c, and reports whether any
// changed. Every line of the operator's stays.
func (s *Server) Configure(c Config) (changed bool, err error) {
	_, volume, err := space(s.path("pg_wal"))
	if err != nil {
		return false, err
	}
	if err := s.seedConfig(); err != nil {
		return false, err
	}
	for _, file := range []struct {
		path string
		edit func(old string) string
	}{
		{s.confPath(defaultsFile), func(string) string { return render(defaults(volume)) }},
		{s.confPath(managedFile), func(string) string { return render(s.parameters(c)) }},
		{s.confPath(mainFile), func(old string) string { return withIncludes(s.withoutPatronis(old, c.SyncNames != nil)) }},
		{s.path(autoFile), func(old string) string { return withoutManaged(old, c) }},
	} {
		wrote, err := rewrite(file.path, file.edit)
		if changed = changed || wrote; err != nil {
			return changed, err
		}
	}
	wrote, err := s.writeAccess(hbaLines(c), agentRole)
	return changed || wrote, err
}

// writeAccess puts rules at the top of pg_hba.conf, and lets this user be the given roles under map=pgha.
func (s *Server) writeAccess(rules []string, roles ...string) (changed bool, err error) {
	account, err := user.Current()
	if err != nil {
		return false, fmt.Errorf("look up the user that pgha runs as: %w", err)
	}
	var mappings []string
	for _, role := range roles {
		mappings = append(mappings, fmt.Sprintf(`pgha "%s" "%s"`, account.Username, role))
	}
	if changed, err = rewrite(s.confPath(identFile), func(old string) string { return withBlock(old, mappings) }); err != nil {
		return changed, err
	}
	wrote, err := rewrite(s.confPath(hbaFile), func(old string) string { return withBlock(old, rules) })
	return changed || wrote, err
}

// seedConfig gives an empty postgres.config_dir the files that came with the data.
func (s *Server) seedConfig() error {
	if _, err := os.Stat(s.confPath(mainFile)); err == nil {
		return nil
	}
	if !s.has(mainFile) {
		return fmt.Errorf("there is no %s. If the primary keeps its configuration outside the data directory, copy that folder to this host, "+
			"set postgres.config_dir to it and restart the agent", s.confPath(mainFile))
	}
	err := durable.Mkdir(s.node.Postgres.ConfigDir)
	for _, name := range []string{hbaFile, identFile, mainFile} {
		if err == nil {
			err = durable.CopyFile(s.path(name), s.confPath(name))
		}
	}
	return err
}

func defaults(volume int64) map[string]string {
	return map[string]string{
		// A dead member must not fill the disk.
		"max_slot_wal_keep_size":      fmt.Sprintf("%dMB", min(volume/4>>20, 1<<20)),
		"wal_keep_size":               "128MB",
		"max_replication_slots":       "40",
		"max_wal_senders":             "20",
		"wal_retrieve_retry_interval": "500ms",
	}
}

func (s *Server) parameters(c Config) map[string]string {
	pg := s.node.Postgres
	p := map[string]string{}
	maps.Copy(p, c.Settings.Parameters)
	maps.Copy(p, map[string]string{
		"listen_addresses":        pg.Listen,
		"port":                    strconv.Itoa(pg.Port),
		"unix_socket_directories": quoteList(pg.SocketDir),
		"cluster_name":            s.node.Cluster,
		"hot_standby":             "on",
		"wal_log_hints":           "on",
		// Whether a crashed primary restarts or fails over is pgha's decision.
		"restart_after_crash":      "off",
		"recovery_target_timeline": "latest",
		"primary_conninfo":         "",
		"primary_slot_name":        c.Upstream.Slot,
	})
	// A target that a restore has left in postgresql.conf would pause or promote a standby.
	for _, name := range recoveryTargets {
		p[name] = ""
	}
	if major := s.dataMajor(); major != 0 && major < 16 {
		p["promote_trigger_file"] = ""
	}
	if c.ReplayDelay > 0 {
		p["recovery_min_apply_delay"] = fmt.Sprint(c.ReplayDelay.Milliseconds(), "ms")
	}
	if c.ReadOnly {
		p["default_transaction_read_only"] = "on"
	}
	// This keeps the primary from removing catalog rows that a copy of such a slot still needs.
	// A delayed standby has no copy, and would hold vacuum back for as long as its delay.
	if c.Settings.HasLogicalSlots() && c.ReplayDelay == 0 {
		p["hot_standby_feedback"] = "on"
	}
	if len(c.Awaited) > 0 && s.dataMajor() >= facts.HoldingMajor {
		p[awaitParameter] = strings.Join(c.Awaited, ",")
	}
	p[versionParameter] = strconv.FormatUint(c.Version, 10)
	if c.SyncNames != nil {
		p[syncParameter] = *c.SyncNames
	}
	for name, floor := range c.Floors {
		p[name] = strconv.Itoa(floor)
	}
	if c.Upstream.Host != "" {
		p["primary_conninfo"] = s.conninfoFor(c.Upstream, replicationRole, 15*time.Second, "application_name", s.node.Name)
	}
	return p
}

// quoteList quotes only what needs it: to an adopted server, quotes are a change that waits for a restart.
func quoteList(item string) string {
	if !strings.ContainsAny(item, `", `) {
		return item
	}
	return quoteName(item)
}

func quoteName(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

func hbaLines(c Config) []string {
	others := c.Settings.HBA
	if c.MembersOnly {
		others = []string{"local all all reject", "host all all all reject"}
	}
	// From any address: members move, and may have several. The passwords are random.
	// As a database, "all" does not cover replication connections.
	return append([]string{
		"local all " + agentRole + " peer map=pgha",
		"host all,replication " + agentRole + " all reject",
		"host replication " + replicationRole + " all scram-sha-256",
		"host all " + replicationRole + " all reject",
		"host postgres " + rewindRole + " all scram-sha-256",
		"host all,replication " + rewindRole + " all reject",
	}, others...)
}

func render(parameters map[string]string) string {
	escape := strings.NewReplacer(`\`, `\\`, `'`, `''`, "\n", `\n`, "\r", `\r`)
	var text strings.Builder
	text.WriteString(generated)
	for _, name := range slices.Sorted(maps.Keys(parameters)) {
		fmt.Fprintf(&text, "%s = '%s'\n", name, escape.Replace(parameters[name]))
	}
	return text.String()
}

// withIncludes moves the last include back to the end if lines were added after it.
func withIncludes(conf string) string {
	first, last := "include_if_exists '"+defaultsFile+"'", "include_if_exists '"+managedFile+"'"
	var own strings.Builder
	for line := range strings.Lines(conf) {
		if trimmed := strings.TrimSpace(line); trimmed != first && trimmed != last {
			own.WriteString(strings.TrimSuffix(line, "\n") + "\n")
		}
	}
	return first + "\n" + own.String() + last + "\n"
}

// withoutManaged comments out what ALTER SYSTEM, which wins over every other
// file, has set of pgha's own parameters.
func withoutManaged(conf string, c Config) string {
	return commentOut(conf, func(name string) bool {
		return config.Managed(name) || c.SyncNames != nil && name == syncParameter || len(c.Awaited) > 0 && name == awaitParameter
	})
}

func commentOut(conf string, matches func(name string) bool) string {
	var text strings.Builder
	for line := range strings.Lines(conf) {
		name, _, _ := strings.Cut(strings.TrimSpace(strings.NewReplacer("=", " ", "\t", " ").Replace(line)), " ")
		if matches(strings.ToLower(name)) {
			text.WriteString("# set by pgha instead: ")
		}
		text.WriteString(line)
	}
	return text.String()
}

// withBlock puts pgha's lines first, since the first match wins.
func withBlock(conf string, lines []string) string {
	// The marks are whole lines: a rule may end in a comment that looks like one.
	mark := func(text string) func(string) bool {
		return func(line string) bool { return strings.TrimSpace(line) == strings.TrimSpace(text) }
	}
	old := slices.Collect(strings.Lines(conf))
	if begin := slices.IndexFunc(old, mark(blockBegin)); begin >= 0 {
		// With no end mark, where the block ended is anyone's guess: keep it all.
		length := max(slices.IndexFunc(old[begin:], mark(blockEnd)), 0) + 1
		conf = strings.Join(slices.Delete(old, begin, begin+length), "")
	}
	return blockBegin + strings.Join(lines, "\n") + "\n" + blockEnd + conf
}

// rewrite edits a file, and leaves it alone if that changes nothing.
func rewrite(path string, edit func(string) string) (changed bool, err error) {
	old, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false, err
	}
	content := edit(string(old))
	if content == string(old) {
		return false, nil
	}
	return true, durable.WriteFile(path, []byte(content))
}
