package patroni

import (
	"slices"
	"strings"
)

// wholeTables are listed by their names alone.
const wholeTables = "etcd etcd3 consul zookeeper exhibitor kubernetes raft bootstrap ctl"

// reasons says why pgha does without a key, or without those of a table. The first match counts.
var reasons = []struct{ keys, reason string }{
	{"etcd etcd3 consul zookeeper exhibitor kubernetes raft namespace", "pgha has Raft built in"},
	{"bootstrap", "only seeds a new cluster; the live settings were taken instead"},
	{"ctl", "is for patronictl"},
	{"log", "pgha logs to standard error, and so to the journal"},
	{"loop_wait retry_timeout primary_race_backoff", "pgha acts on events, and goes by ttl alone"},
	{"primary_stop_timeout master_stop_timeout postgresql.pg_ctl_timeout", "pgha gives a shutdown 30 s"},
	{"maximum_lag_on_syncnode", "pgha replaces a synchronous standby that stalls for ttl"},
	{"max_timelines_history", "pgha keeps the whole history"},
	{"member_slots_ttl", "a member's slot stays until it leaves, up to max_slot_wal_keep_size"},
	{"standby_cluster", "is not in force"},
	{"watchdog.safety_margin watchdog.driver", "pgha fits the watchdog to ttl"},
	{"postgresql.authentication postgresql.pgpass", "pgha makes roles of its own, and leaves yours as they are"},
	{"postgresql.use_unix_socket postgresql.use_unix_socket_repl", "pgha always uses the Unix socket"},
	{"postgresql.parameters postgresql.custom_conf", "stays in force through this host's postgresql.conf"},
	{"postgresql.pg_hba postgresql.pg_ident", "stays in force through this host's own file"},
	{"postgresql.recovery_conf", "is not carried over: if the standbys need it, set it under postgresql.parameters"},
	{"postgresql.basebackup postgresql.rewind", "pgha sets these tools' options itself; for others, use clone.commands"},
	{"postgresql.remove_data_directory_on_rewind_failure postgresql.remove_data_directory_on_diverged_timelines", "pgha never removes data: it waits for `pgha reinit`"},
	{"postgresql.proxy_address", "pgha does not publish it; see [proxy]"},
	{"restapi.connect_address", "pgha works it out from advertise and api.listen"},
	{"restapi", "pgha's HTTP API has no such option"},
	{"thread_pool_size thread_stack_size", "tunes Patroni's own threads"},
}

// listRest gives a note for each key that no step has taken.
func (im *importer) listRest() {
	var listed []string
	visit := func(path string) {
		subject, reason := explain(path)
		if !slices.Contains(listed, subject) {
			listed = append(listed, subject)
			im.note(subject, "%s", reason)
		}
	}
	im.local.leaves("", visit)
	im.live.leaves("", visit)
}

func explain(path string) (subject, reason string) {
	for _, row := range reasons {
		for key := range strings.FieldsSeq(row.keys) {
			if path != key && !strings.HasPrefix(path, key+".") {
				continue
			} else if slices.Contains(strings.Fields(wholeTables), key) {
				return key, row.reason
			}
			return path, row.reason
		}
	}
	return path, "pgha does not know this key, and has left it out"
}
