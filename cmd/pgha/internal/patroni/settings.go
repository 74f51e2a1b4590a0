package patroni

import (
	"cmp"
	"slices"
	"strings"

	"github.com/pgha/pgha/config"
)

// sameKeys mean the same to both. Those with a text have another default in Patroni.
var sameKeys = [][2]string{
	{"ttl", "30 s"}, {"synchronous_mode"}, {"synchronous_mode_strict"}, {"synchronous_node_count"}, {"maximum_lag_on_failover"},
	{"check_timeline", "off"}, {"failsafe_mode", "off"}, {"primary_start_timeout", "300 s"}, {"ignore_slots"},
	{"postgresql.use_pg_rewind", "off"}, {"postgresql.use_slots"},
}

// settings fills [bootstrap] from the live settings.
func (im *importer) settings() {
	settings, live := config.DefaultSettings(), im.live
	set := func(key string, value any) error {
		next, err := settings.Merge(map[string]any{key: value})
		if err == nil {
			settings = next
		}
		return err
	}
	if paused, _ := flag(live.take("pause")); !paused {
		im.note("pause", "Patroni is not paused: run `patronictl pause --wait` before you stop it")
	}
	if old := live.take("master_start_timeout"); live["primary_start_timeout"] == nil {
		live["primary_start_timeout"] = old
	}
	if local := im.local.take("postgresql.use_pg_rewind"); local != nil {
		live.merge(map[string]any{"postgresql": map[string]any{"use_pg_rewind": local}})
	}
	for _, key := range sameKeys {
		if value := live.take(key[0]); value != nil {
			if err := set(key[0], value); err != nil {
				im.refusals = append(im.refusals, err.Error())
			}
		} else if key[1] != "" {
			im.note(key[0], "was not set, so pgha's default applies and not Patroni's, %s", key[1])
		}
	}
	if settings.TTL > config.DefaultSettings().TTL {
		im.note("ttl", "stays at %s, which is about how long a failover takes. Once the cluster has moved, run `pgha config unset ttl`", settings.TTL)
	}

	// Patroni lets a host's own parameters win, and has written the outcome to its postgresql.conf.
	parameters, own := live.table("postgresql.parameters"), im.local.table("postgresql.parameters")
	im.liveSockets = parameters.text("unix_socket_directories")
	for _, name := range parameters.names() {
		key, value := "postgresql.parameters."+name, parameters[name]
		delete(parameters, name)
		if local, has := own[name]; has && text(local) != text(value) {
			im.note(key, "differs on this host, so each host keeps the value in its postgresql.conf")
		} else if name == "wal_keep_segments" {
			im.note(key, "is no parameter since PostgreSQL 13")
		} else if err := set(key, value); err != nil {
			im.note(key, "%s", strings.TrimPrefix(err.Error(), key+" "))
		}
	}
	if rules := live.table("postgresql")["pg_hba"]; im.local.table("postgresql")["pg_hba"] == nil && rules != nil && set("postgresql.pg_hba", rules) == nil {
		live.take("postgresql.pg_hba")
	}
	restore := im.recoveryKey("restore_command")
	if err := set("postgresql.parameters.restore_command", restore); restore != nil && err != nil {
		im.refusals = append(im.refusals, err.Error())
	}

	for _, spelling := range []string{"permanent_slots", "permanent_replication_slots", "slots"} {
		slots := live.table(spelling)
		for _, name := range slots.names() {
			if err := im.slot(name, slots, set); err != nil {
				im.refusals = append(im.refusals, err.Error())
			}
		}
	}
	im.out["bootstrap"] = settings.Document()
}

func (im *importer) slot(name string, slots tree, set func(string, any) error) error {
	from, fields := slots.table(name), map[string]any{}
	for _, field := range []string{"type", "database", "plugin"} {
		if value := from.take(field); value != nil {
			fields[field] = value
		}
	}
	if text(from.take("cluster_type")) == "standby" {
		im.note("slots."+name, "is only for a standby cluster")
		return nil
	}
	if fields["plugin"] == nil && slices.ContainsFunc(im.members, func(member string) bool { return config.AsSlotName(member) == name }) {
		im.note("slots."+name, "is a member's, and pgha keeps a slot of its own for each")
		return nil
	}
	return set("slots."+name, fields)
}

// recoveryKey takes a key of recovery_conf, where the host's own wins.
func (im *importer) recoveryKey(name string) any {
	path := "postgresql.recovery_conf." + name
	return cmp.Or(im.local.take(path), im.live.take(path))
}
