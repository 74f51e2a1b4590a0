package integration

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/pgha/pgha/integration/internal/hosts"
)

// operator runs the playbooks, with the inventory of the manual.
type operator struct {
	*hosts.Site
	t   *testing.T
	all []*hosts.Host
}

func (o *operator) play(args string) hosts.Result {
	o.t.Helper()
	o.t.Log("ansible-playbook", args)
	return o.Run("ansible-playbook -i ~/cluster/inventory.yml scripts/ansible/" + args)
}

func (o *operator) changesNothing(args string) hosts.Result {
	o.t.Helper()
	r := o.play(args).Succeeds("changed=0")
	if changes := regexp.MustCompile(`(?m)^changed: \[.*`).FindAllString(r.Output, -1); changes != nil {
		o.t.Fatalf("%s made changes:\n%s", args, r.Output[max(0, len(r.Output)-8000):])
	}
	return r
}

// sql goes through the connection string of the manual, as a client would.
func (o *operator) sql(via *hosts.Host, sql string) string {
	o.t.Helper()
	dsn := via.Run("pgha dsn").Succeeds().Text()
	return o.Eventually(func() hosts.Result {
		return o.Run(fmt.Sprintf(`PGPASSWORD=$(cat ~/cluster/password) psql '%s user=postgres' -Atqc "%s"`, dsn, sql))
	}).Text()
}

func (o *operator) onEach(script string) (outputs string) {
	for _, h := range o.all {
		outputs += h.Run(script).Succeeds().Output
	}
	return outputs
}

func testPlaybooks(t *testing.T, s *hosts.Site) {
	o := &operator{s, t, []*hosts.Host{s.Add(1), s.Add(2), s.Add(3)}}
	for _, stage := range []func(){o.install, o.reinstallFirstHost, o.reconfigure, o.addAndRemove, o.upgrade} {
		stage()
	}
	expect(t, "the notes", o.sql(o.all[0], "SELECT string_agg(note, ' ' ORDER BY note) FROM notes"), "after before")
}

func (o *operator) install() {
	t, steps := o.t, manualSteps(o.t, "install.md")
	expect(t, "steps with commands", len(steps), 3)
	expect(t, "the first step, which make has run", steps[0].script, "make dist\n")
	o.Run(steps[1].script).Succeeds()
	o.play("site.yml --check").Succeeds()
	o.onEach("test ! -e /etc/pgha; test ! -e /etc/postgresql-common")

	o.Run(steps[2].script).Succeeds("is healthy", "no commit would be lost")
	o.onEach("test -z \"$(pg_lsclusters --no-header)\"; ! systemctl is-enabled postgresql")
	o.changesNothing("site.yml --check")
	told := o.changesNothing("site.yml -vvv --diff").Output + o.onEach("journalctl")
	for secret := range strings.FieldsSeq(o.Run("cat ~/cluster/secret ~/cluster/password").Succeeds().Output) {
		expect(t, "a secret is in a log", strings.Contains(told, secret), false)
	}

	expect(t, "the founder", healthyPrimary(t, o.all...), o.all[0])
	o.sql(o.all[1], "CREATE TABLE notes AS SELECT 'before' AS note")
	o.all[0].PowerOff()
	o.sql(o.all[1], "INSERT INTO notes VALUES ('after')")
}

func (o *operator) reinstallFirstHost() {
	n1, others := o.all[0], o.all[1:]
	n1.Reinstall()
	for _, h := range others {
		o.Run("mv " + h.Root + "/root/.ssh " + h.Root + "/root/away").Succeeds()
	}
	o.play("site.yml --limit n1").Fails("there is no answer from n2, n3")
	n1.Run("test ! -e /var/lib/postgresql/pgha").Succeeds()
	for _, h := range others {
		o.Run("mv " + h.Root + "/root/away " + h.Root + "/root/.ssh").Succeeds()
	}
	o.play("site.yml --limit n1").Succeeds()
	healthyPrimary(o.t, o.all...)
	expect(o.t, "the notes on n1", localSQL(n1, "SELECT count(*) FROM notes"), "2")
}

func (o *operator) reconfigure() {
	t, primary := o.t, healthyPrimary(o.t, o.all...)
	untouched := "echo " + postmasterPID + "; sha256sum /etc/pgha/* /etc/systemd/system/pgha.service.d/*; stat -c %U:%G:%a /etc/pgha/*"
	before := o.onEach(untouched)
	o.play("site.yml --limit n1 -e pgha_secret=" + strings.Repeat("x", 32)).Fails("is not the secret that this member uses")
	o.play("site.yml --limit n1 -e pgha_name=other").Fails("state_dir belongs to name")
	// The pre-flight check does not open the device, so only the restarted agent finds it wanting.
	refused := o.play(`site.yml -e '{"pgha_node": {"watchdog": {"mode": "required", "device": "/dev/full"}}}'`).Fails("requires a watchdog", "the run stops here")
	expect(t, "hosts that were changed", strings.Count(refused.Output, "Put the last files back"), 1)
	expect(t, "the primary", healthyPrimary(t, o.all...), primary)
	expect(t, "files and servers after refused changes", o.onEach(untouched), before)

	const text = `it's "quoted", \ and é`
	o.Run(`mkdir ~/cluster/group_vars; cat > ~/cluster/group_vars/pgha.yml <<'EOF'
pgha_secret: ["{{ lookup('file', inventory_dir ~ '/secret') }}", a second secret of more than 32 characters]
pgha_node:
  vip: {address: 192.0.2.100/24, interface: host0}
  watchdog: {mode: automatic}
  tags: {rack: '` + strings.ReplaceAll(text, "'", "''") + `'}
pgha_settings:
  postgresql:
    parameters: {work_mem: 7MB, auto_explain.log_analyze: on}
EOF`).Succeeds()
	servers := o.onEach("echo " + postmasterPID)
	o.play("site.yml --check").Succeeds()
	expect(t, "files and servers after check mode", o.onEach(untouched), before)
	o.play("site.yml").Succeeds()
	expect(t, "the primary", healthyPrimary(t, o.all...), primary)
	expect(t, "the servers", o.onEach("echo "+postmasterPID), servers)
	expect(t, "work_mem", o.sql(primary, "SHOW work_mem"), "7MB")
	primary.Eventually("ip address | grep 192.0.2.100")
	primary.Run("pgha config check; pgha status").Succeeds("holds 2", "its watchdog does not work")
	primary.Run(`python3 -c 'import json, urllib.request as u; print(json.load(u.urlopen("http://` + primary.Addr + `:8008/patroni"))["tags"]["rack"])'`).Succeeds(text)
}

func (o *operator) addAndRemove() {
	n1, n4, n5 := o.all[0], o.Add(4), o.Add(5)
	o.Run(`cp ~/cluster/inventory.yml ~/three.yml
		sed -i '/n3:/a\    n4: {ansible_host: 192.0.2.14}\n    n5: {ansible_host: 192.0.2.15, pgha_witness: true}' ~/cluster/inventory.yml`).Succeeds()
	o.play("site.yml").Succeeds()
	n1.Eventually("pgha status --check").Succeeds("n4    replica", "n5    witness")
	n5.Run("test ! -e /usr/lib/postgresql").Succeeds()

	n5.PowerOff()
	o.play("remove.yml -e pgha_remove=n5").Succeeds("n5 left the cluster")
	o.play("remove.yml -e pgha_remove=n4").Succeeds("n4 left the cluster")
	n4.Run("! systemctl is-enabled pgha && ! pgrep -u postgres && test -e /var/lib/postgresql/pgha/PG_VERSION").Succeeds()
	n4.PowerOff()
	o.Run("mv ~/three.yml ~/cluster/inventory.yml").Succeeds()
	n1.Eventually("pgha status --check; ! pgha status | grep -E '^n[45]'")
}

func (o *operator) upgrade() {
	t, primary := o.t, healthyPrimary(o.t, o.all...)
	servers := o.onEach("echo " + postmasterPID)
	o.play("upgrade-pgha.yml -e pgha_dist=$PWD/bin/next --check").Succeeds()
	o.onEach("! pgha version | grep 999")
	o.play("upgrade-pgha.yml -e pgha_dist=$PWD/bin/next").Succeeds()
	o.onEach("/proc/" + agentPID + "/exe version | grep 999; grep -q Ansible /etc/pgha/pgha.toml")
	expect(t, "the primary", healthyPrimary(t, o.all...), primary)
	expect(t, "the servers", o.onEach("echo "+postmasterPID), servers)

	old, switchovers := localSQL(primary, "SHOW server_version"), "pgha events --format json | grep -c '\"kind\": \"switchover\"' || true"
	before := primary.Run(switchovers).Succeeds().Text()
	// Just after a point release of Debian there is no newer version, and the same one must do.
	o.onEach(`echo 'deb [trusted=yes] file:/srv/security ./' >> /etc/apt/sources.list
		ls /srv/security/postgresql-15_* || apt-get install -y --reinstall postgresql-15`)
	o.play("upgrade-postgresql.yml").Succeeds()
	o.onEach("test $(readlink /proc/" + postmasterPID + "/exe | wc -w) = 1")
	t.Log("PostgreSQL went from", old, "to", localSQL(primary, "SHOW server_version"))
	if healthyPrimary(t, o.all...) == primary || primary.Run(switchovers).Text() == before {
		t.Error("the primary did not restart by a switchover")
	}
	o.changesNothing("upgrade-postgresql.yml")
}
