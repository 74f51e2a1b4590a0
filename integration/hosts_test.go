package integration

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/pgha/pgha/integration/internal/hosts"
)

// TestHosts uses the packages in dist as an operator would, on whole systems.
func TestHosts(t *testing.T) {
	image := os.Getenv("PGHA_HOST_IMAGE")
	if image == "" {
		t.Skip("takes minutes: run `make test-hosts`")
	}
	t.Run("Packages", func(t *testing.T) { testPackages(t, hosts.New(t, image, "..")) })
	t.Run("ByHand", func(t *testing.T) { testByHand(t, hosts.New(t, image, "..")) })
	t.Run("Playbooks", func(t *testing.T) { testPlaybooks(t, hosts.New(t, image, "..")) })
}

type manualStep struct{ heading, script string }

// manualSteps returns the numbered steps of a page that have commands.
func manualSteps(t *testing.T, page string) (steps []manualStep) {
	content, err := os.ReadFile("../docs/" + page)
	must(t, err)
	for _, section := range regexp.MustCompile("\n###? ").Split(string(content), -1) {
		if found := regexp.MustCompile("(?s)^(\\d[^\n]*).*?```sh\n(.*?)```").FindStringSubmatch(section); found != nil {
			steps = append(steps, manualStep{found[1], found[2]})
		}
	}
	return steps
}

func givePackage(s *hosts.Site, h *hosts.Host) {
	s.Run("cp dist/pgha_*_$(dpkg --print-architecture).deb " + h.Root + "/root/").Succeeds()
}

func localSQL(h *hosts.Host, sql string) string {
	return h.Run(`cd /; runuser -u postgres -- psql -Atqc "` + sql + `"`).Succeeds().Text()
}

const (
	agentPID      = "$(systemctl show --value --property MainPID pgha)"
	guardPID      = "$(cat /var/lib/pgha/guard.lock)"
	postmasterPID = "$(head -n 1 /var/lib/postgresql/pgha/postmaster.pid)"
)

func pidOn(h *hosts.Host, pid string) string { return h.Run("echo " + pid).Succeeds().Text() }

// healthyPrimary waits until the cluster is healthy, and returns its primary.
func healthyPrimary(t *testing.T, among ...*hosts.Host) *hosts.Host {
	t.Helper()
	status := among[0].Eventually("pgha status --check").Output
	for _, h := range among {
		if strings.Contains(status, "The primary is "+h.Name+".") {
			return h
		}
	}
	t.Fatalf("the primary is none of the hosts:\n%s", status)
	return nil
}

func testPackages(t *testing.T, s *hosts.Site) {
	s.Run("cd dist; sha256sum --check SHA256SUMS").Succeeds("amd64.deb: OK", "arm64.deb: OK", "x86_64.rpm: OK", "aarch64.rpm: OK", "linux_arm64: OK")
	files := []string{"/usr/bin/pgha", "/etc/pgha/pgha.toml", "/usr/lib/systemd/system/pgha.service", "/usr/share/man/man1/pgha.1.gz", "/completions/pgha"}
	s.Run("rpm --query --list --scripts --package dist/*.aarch64.rpm").Succeeds(append(files, "useradd", "disable --now")...)

	h := s.Add(1)
	givePackage(s, h)
	h.Run("apt-get install -y ./pgha_*.deb; dpkg --listfiles pgha").Succeeds(files...)
	h.Run("ldd /usr/bin/pgha").Fails("not a dynamic executable")
	h.Run("systemd-analyze verify pgha.service 2>&1 | wc -c").Succeeds("0")
	h.Run("man pgha").Succeeds("switchover", "--candidate")

	t.Log("an agent that cannot start says why, and does not spin")
	h.Run("systemctl start pgha").Fails()
	h.Run("journalctl --unit pgha").Succeeds("advertise is missing")
	h.Run("systemctl stop pgha; test $(journalctl --unit pgha | grep -c 'advertise is missing') -lt 10").Succeeds()

	t.Log("PostgreSQL's package comes second, and starts its own server")
	h.Run("apt-get install -y postgresql").Succeeds()
	h.Run("cd /; pgha demo").Succeeds("primary", "streaming")
	h.Run(`sed -i 's/^#advertise/advertise/' /etc/pgha/pgha.toml; pgha secret | install -m 600 /dev/stdin /etc/pgha/secret; pgha config check`).
		Fails("FAIL  secret_file", "FAIL  other services", "on port 5432", "echo disabled > /etc/postgresql/15/main/start.conf")
	h.Run("sed 's|postgresql/pgha|postgresql/15/main|' /etc/pgha/pgha.toml > /tmp/main.toml; pgha config check --config /tmp/main.toml").
		Fails("starts a server on this data")
	h.Run("pg_ctlcluster 15 main stop; echo disabled > /etc/postgresql/15/main/start.conf; chown postgres /etc/pgha/secret; pgha config check").Succeeds()

	t.Log("a unit as Red Hat's family has it")
	h.Run(`printf '[Service]\nEnvironment=PGDATA=/var/lib/postgresql/pgha/\nExecStart=/bin/true\n[Install]\nWantedBy=multi-user.target\n' \
		> /etc/systemd/system/postgresql-15.service; systemctl enable postgresql-15; pgha config check`).Fails("systemctl disable postgresql-15.service")
}

func testByHand(t *testing.T, s *hosts.Site) {
	all := []*hosts.Host{s.Add(1), s.Add(2), s.Add(3)}
	for _, h := range all {
		givePackage(s, h)
	}
	steps := manualSteps(t, "setup.md")
	expect(t, "steps with commands", len(steps), 5)
	for _, step := range steps {
		_, where, _ := strings.Cut(step.heading, ", on ")
		for _, h := range map[string][]*hosts.Host{"every host": all, "the first host": all[:1], "the other hosts": all[1:]}[where] {
			h.Run(step.script).Succeeds()
		}
	}
	n1 := healthyPrimary(t, all...)
	expect(t, "the primary", n1.Name, "n1")
	localSQL(n1, "CREATE TABLE notes AS SELECT 'kept' AS note")
	testUnit(t, all)

	t.Log("a clone takes the tablespaces along, which needs hosts with their own files")
	for _, h := range all {
		h.Run("install -d -o postgres /srv/fast /srv/fast/space").Succeeds()
	}
	localSQL(healthyPrimary(t, all...), "CREATE TABLESPACE space LOCATION '/srv/fast/space'")
	localSQL(healthyPrimary(t, all...), "ALTER TABLE notes SET TABLESPACE space")
	n1.Eventually("ls /srv/fast/space/PG_*/*/*")
	n1.Run("pgha reinit n1 --yes; ls /srv/fast/space/PG_*/*/* /srv/fast/space.aside-*/PG_*").Succeeds()

	t.Log("removing the package hands the role over, and leaves the data")
	primary := healthyPrimary(t, all...)
	primary.Run("apt-get purge -y pgha; ! pgrep -u postgres").Succeeds()
	primary.Run("ls /etc/pgha/secret /var/lib/pgha/raft/state.json /var/lib/postgresql/pgha/global/pg_control").Succeeds()
	for _, h := range all {
		if h != primary {
			h.Eventually("pgha status | grep 'The primary is n' | grep -v 'is " + primary.Name + "'")
			expect(t, "the notes", localSQL(h, "TABLE notes"), "kept")
		}
	}
}

// testUnit starts on a healthy cluster whose primary is the first host.
func testUnit(t *testing.T, all []*hosts.Host) {
	n1, n3 := all[0], all[2]
	nice := func(pids string) string {
		return n1.Run(`ps -L --no-headers -o nice -p "` + pids + `" | sort -u`).Succeeds().Text()
	}
	expect(t, "the nice values of the agent's and the guard's threads", nice(agentPID+" "+guardPID), "-10")
	expect(t, "those of PostgreSQL", nice(postmasterPID+" $(pgrep -d ' ' -P "+postmasterPID+")"), "0")
	n1.Run("grep CapPrm /proc/" + agentPID + "/status").Succeeds("0000000000000000")
	// A container may lack the right to apply it. testdata/watchdog.sh shows who inherits it.
	n1.Run("systemctl show --property OOMScoreAdjust pgha").Succeeds("=-1000")
	n1.Run("! journalctl | grep 'notification message from'").Succeeds()
	n1.Eventually("systemctl status pgha | grep 'Status: \"holds the lease\"'")

	t.Log("restarts and a crash of the agent leave the guard and the server alone")
	kept := pidOn(n1, guardPID+" "+postmasterPID)
	for _, restart := range []string{"systemctl restart pgha", "kill -KILL " + agentPID} {
		before := pidOn(n1, agentPID)
		n1.Run(restart).Succeeds()
		n1.Eventually("test " + agentPID + " != " + before + "; systemctl is-active pgha")
		expect(t, "the primary after "+restart, healthyPrimary(t, all...), n1)
		expect(t, "guard and postmaster after "+restart, pidOn(n1, guardPID+" "+postmasterPID), kept)
	}
	n1.Run("systemctl reload pgha; kill -USR2 " + agentPID).Succeeds()
	reexecuted := pidOn(n1, agentPID)

	t.Log("systemd replaces an agent that hangs, and no other")
	before := pidOn(n3, agentPID)
	n3.Run("kill -STOP " + before).Succeeds()
	n3.Eventually("test " + agentPID + " != " + before + "; journalctl --unit pgha | grep 'Watchdog timeout'")
	expect(t, "the primary", healthyPrimary(t, all...), n1)
	expect(t, "the agent that re-executed itself", pidOn(n1, agentPID), reexecuted)

	t.Log("a host that shuts down hands over, and comes back by itself")
	n1.Shutdown()
	n3.Eventually("pgha events | grep switchover")
	n1.Boot()
	if healthyPrimary(t, all...) == n1 {
		t.Error("the role did not move")
	}
}
