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

	versionParameter = "pgha.settings_version"
	syncParameter    = "synchronous_standby_names"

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
	// Floors raise limits to what a standby needs to start.
	Floors facts.Limits
	// Upstream is where a standby streams from, if its Host is set.
	Upstream Source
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
	account, err := user.Current()
	if err != nil {
		return false, fmt.Errorf("look up the user that pgha runs as: %w", err)
	}
	_, volume, err := space(s.path("pg_wal"))
	if err != nil {
		return false, err
	}
	if !s.has("postgresql.conf") {
		return false, fmt.Errorf("%s has no postgresql.conf: pgha needs the configuration files in the data directory", s.DataDir())
	}
	for _, file := range []struct {
		name string
		edit func(old string) string
	}{
		{defaultsFile, func(string) string { return render(defaults(volume)) }},
		{managedFile, func(string) string { return render(s.parameters(c)) }},
		{"postgresql.conf", withIncludes},
		{"postgresql.auto.conf", func(old string) string { return withoutManaged(old, c.SyncNames != nil) }},
		{"pg_hba.conf", func(old string) string { return withBlock(old, hbaLines(c.Settings)) }},
		{"pg_ident.conf", func(old string) string {
			return withBlock(old, []string{fmt.Sprintf(`pgha "%s" %s`, account.Username, agentRole)})
		}},
	} {
		wrote, err := rewrite(s.path(file.name), file.edit)
		if changed = changed || wrote; err != nil {
			return changed, err
		}
	}
	return changed, nil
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
		"unix_socket_directories": `"` + strings.ReplaceAll(pg.SocketDir, `"`, `""`) + `"`,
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

func hbaLines(settings config.Settings) []string {
	// From any address: members move, and may have several. The passwords are random.
	// As a database, "all" does not cover replication connections.
	return append([]string{
		"local postgres " + agentRole + " peer map=pgha",
		"host all,replication " + agentRole + " all reject",
		"host replication " + replicationRole + " all scram-sha-256",
		"host all " + replicationRole + " all reject",
		"host postgres " + rewindRole + " all scram-sha-256",
		"host all,replication " + rewindRole + " all reject",
	}, settings.HBA...)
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
func withoutManaged(conf string, synchronous bool) string {
	var text strings.Builder
	for line := range strings.Lines(conf) {
		name, _, _ := strings.Cut(strings.TrimSpace(strings.NewReplacer("=", " ", "\t", " ").Replace(line)), " ")
		if name = strings.ToLower(name); config.Managed(name) || synchronous && name == syncParameter {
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
