package patroni

import (
	"cmp"
	"encoding/json"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/mattn/go-shellwords"

	"github.com/pgha/pgha/config"
)

// splitAddress reads "host:port", where the host may be a list and the port may be missing.
func splitAddress(address string) (host, port string) {
	host = address
	if i := strings.LastIndex(address, ":"); i >= 0 && !strings.HasSuffix(address, "]") {
		host, port = address[:i], address[i+1:]
	}
	return strings.NewReplacer("[", "", "]", "", " ", "").Replace(host), port
}

// number leaves text that is none as it is, for the node file's check to name.
func number(value string) any {
	if n, err := strconv.ParseInt(value, 10, 64); err == nil {
		return n
	}
	return value
}

func (im *importer) identity() {
	im.put("", "name", im.local.text("name"))
	im.put("", "cluster", im.local.text("scope"))
	listen, port := splitAddress(im.local.text("postgresql.listen"))
	host, reached := splitAddress(im.local.text("postgresql.connect_address"))
	first, _, _ := strings.Cut(listen, ",")
	im.put("", "advertise", cmp.Or(host, first))
	im.put("postgres", "listen", listen)
	im.put("postgres", "port", number(port))
	if reached != "" && reached != cmp.Or(port, "5432") {
		im.refuse("postgresql.connect_address", "has another port than postgresql.listen, and pgha's members use the one that PostgreSQL listens on")
	}
}

func (im *importer) server() {
	for _, key := range []string{"data_dir", "bin_dir", "config_dir"} {
		im.put("postgres", key, im.local.text("postgresql."+key))
	}
	if name := im.local.text("postgresql.authentication.superuser.username"); name != "postgres" {
		im.put("postgres", "superuser", name)
	}
	const sockets = "unix_socket_directories"
	dirs := strings.Split(cmp.Or(im.local.text("postgresql.parameters."+sockets), im.liveSockets), ",")
	if dir := strings.TrimSpace(dirs[0]); filepath.IsAbs(dir) {
		im.put("postgres", "socket_dir", dir)
	}
	if len(dirs) > 1 || dirs[0] != "" && !filepath.IsAbs(dirs[0]) {
		im.note(sockets, "pgha takes one absolute path, postgres.socket_dir, which applies from PostgreSQL's next restart")
	}
	if target, err := filepath.EvalSymlinks(filepath.Join(im.dataDir, "pg_wal")); err == nil {
		if data, _ := filepath.EvalSymlinks(im.dataDir); filepath.Dir(target) != data {
			im.put("postgres", "wal_dir", target)
		}
	}
}

func (im *importer) api() {
	if host, port := splitAddress(im.local.text("restapi.listen")); port != "" {
		im.put("api", "listen", net.JoinHostPort(cmp.Or(strings.Trim(host, "*"), "0.0.0.0"), port))
	}
	username, password := im.local.text("restapi.authentication.username"), im.local.take("restapi.authentication.password")
	if old := im.local.text("restapi.auth"); username == "" && old != "" {
		username, password, _ = strings.Cut(old, ":")
	}
	if im.apiPassword = text(password); username != "" && im.apiPassword != "" {
		im.put("api", "username", username)
		im.put("api", "password_file", im.passwordPath())
	} else {
		im.apiPassword = ""
	}
	cert := im.local.text("restapi.certfile")
	if im.put("api", "cert_file", cert); cert != "" {
		im.put("api", "key_file", cmp.Or(im.local.text("restapi.keyfile"), cert))
	}
	verify := im.local.text("restapi.verify_client")
	if verify == "optional" || verify == "required" {
		im.put("api", "client_ca_file", im.local.text("restapi.cafile"))
		im.put("api", "require_client_cert", verify == "required")
	} else if im.apiPassword == "" {
		im.note("restapi.authentication", "is not set, so pgha's HTTP API refuses writes, where Patroni's took them from anybody")
	}
	if im.local.text("restapi.keyfile_password") != "" {
		im.refuse("restapi.keyfile_password", "pgha needs the key unencrypted: decrypt it, and remove this key")
	}
	var allowed []string
	for _, entry := range list(im.local.take("restapi.allowlist")) {
		address, _, _ := strings.Cut(text(entry), "/")
		if _, err := netip.ParseAddr(address); err != nil {
			im.refuse("restapi.allowlist", "pgha takes addresses and networks, and no host names")
		}
		allowed = append(allowed, text(entry))
	}
	if members, _ := flag(im.local.take("restapi.allowlist_include_members")); members {
		im.note("restapi.allowlist_include_members", "members do not use the HTTP API: add the hosts that you write from to api.allowlist")
		allowed = append(allowed, "127.0.0.1")
	}
	if len(allowed) > 0 {
		im.put("api", "allowlist", allowed)
	}
}

func (im *importer) tags() {
	tags := im.local.table("tags")
	for _, name := range tags.names() {
		value := tags[name]
		on, isFlag := flag(value)
		digits, isNumber := value.(json.Number)
		_, isText := value.(string)
		switch {
		case slices.Contains([]string{"nofailover", "nosync", "noloadbalance", "clonefrom"}, name) && isFlag:
			value = on
		case strings.HasSuffix(name, "_priority") || isNumber && name != "replicatefrom" && name != "zone":
			value = number(text(value))
		case isNumber:
			value = digits.String()
		case !isText && !isFlag:
			continue
		}
		delete(tags, name)
		im.put("tags", name, value)
	}
	// Without a unit, PostgreSQL means milliseconds.
	delay := text(im.recoveryKey("recovery_min_apply_delay"))
	if number(delay) != delay {
		delay += "ms"
	}
	im.put("tags", "replay_delay", delay)
}

// command splits a line as Patroni does. What a shell would act on is plain text to both.
func (im *importer) command(key, line string) []string {
	parser := shellwords.NewParser()
	words, err := parser.Parse(line)
	if err != nil || parser.Position >= 0 {
		im.refuse(key, "has an open quote, or one of ; & | < > outside quotes: put the command in a script")
	}
	return words
}

func (im *importer) hooks() {
	for _, name := range config.HookNames {
		key := "postgresql.callbacks." + string(name)
		if name == config.PrePromote || name == config.BeforeStop {
			key = "postgresql." + string(name)
		}
		if line := cmp.Or(im.local.text(key), im.live.text(key)); line != "" {
			im.put("hooks", string(name), im.command(key, line))
		}
	}
}

// cloneMethods gives each command the arguments that Patroni would.
func (im *importer) cloneMethods() {
	var commands [][]string
	methods := slices.Concat(list(im.local.take("postgresql.create_replica_methods")), list(im.local.take("postgresql.create_replica_method")))
	for _, method := range methods {
		name := text(method)
		if name == "basebackup" {
			continue // pgha always ends with it
		}
		options := im.local.table("postgresql").table(name)
		words := im.command("postgresql."+name+".command", cmp.Or(options.text("command"), name))
		bare, _ := flag(options["no_params"])
		if alone, _ := flag(options["no_leader"]); !bare {
			source := config.SourceWord
			if old, _ := flag(options["no_master"]); alone || old {
				source = ""
			}
			words = append(words, "--scope="+text(im.out["cluster"]), "--role=replica", "--datadir="+config.DataDirWord, "--connstring="+source)
		}
		for _, option := range options.names() {
			value := text(options[option])
			if on, isBool := options[option].(bool); isBool {
				value = map[bool]string{true: "True", false: "False"}[on]
			}
			if delete(options, option); !bare || !slices.Contains([]string{"no_params", "no_leader", "no_master", "keep_data"}, option) {
				words = append(words, "--"+option+"="+value)
			}
		}
		commands = append(commands, words)
	}
	if len(commands) > 0 {
		im.put("clone", "commands", commands)
	}
}

// host is the watchdog and the log.
func (im *importer) host() {
	mode := strings.ToLower(im.local.text("watchdog.mode"))
	if on, isFlag := flag(mode); isFlag && !on {
		mode = config.WatchdogOff
	} else if mode == "" {
		im.note("watchdog.mode", "was not set. Patroni then uses a watchdog if it finds one, and pgha does not")
	}
	im.put("watchdog", "mode", cmp.Or(map[string]string{"auto": "automatic", "require": "required"}[mode], mode))
	im.put("watchdog", "device", im.local.text("watchdog.device"))
	level := strings.ToLower(im.local.text("log.level"))
	im.put("log", "level", cmp.Or(map[string]string{"warning": "warn", "critical": "error"}[level], level))
	if im.local.text("log.type") == "json" {
		im.put("log", "format", "json")
	}
}
