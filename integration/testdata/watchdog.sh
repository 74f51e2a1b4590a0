#!/bin/bash
# Process 1 of a virtual machine: a cluster of one, behind the kernel's softdog.
# The test reads the console. The last step ends in a reset.
set -euo pipefail
trap 'echo "FAILED at line $LINENO"; tail -n 20 /tmp/agent.log; echo o >/proc/sysrq-trigger; sleep 60' ERR
export PATH=/usr/sbin:/usr/bin
mkdir -p /dev/shm /etc/pgha
mount -t tmpfs tmpfs /dev/shm
install -d -o postgres /run/postgresql /var/lib/pgha
chmod 1777 /tmp
ip link set lo up
pgha secret | install -o postgres -m 600 /proc/self/fd/0 /etc/pgha/secret
cat >/etc/pgha/pgha.toml <<EOF
name = "n1"
advertise = "127.0.0.1"
postgres.data_dir = "/var/lib/postgresql/pgha"
watchdog.mode = "required"
hooks.on_start = ["sh", "-c", "sleep 1; (nice; cat /proc/self/oom_score_adj) | sort -o /tmp/hook"]
bootstrap.ttl = "6s"
EOF

eventually() {
	for _ in $(seq 300); do
		if "$@" >/dev/null 2>&1; then return; fi
		sleep 0.2
	done
	"$@"
}
says() { grep -- "$1" <<<"$("${@:2}" 2>&1)"; }
dog_is() { [[ $(</sys/class/watchdog/watchdog0/state) == "$1" ]]; }
serves() { eventually pgha status --check && eventually dog_is active; }
start_agent() { nice -n -10 choom -n -1000 -- setpriv --reuid postgres --regid postgres --init-groups pgha run >>/tmp/agent.log 2>&1 & }
agent() { cat /var/lib/pgha/agent.lock; }
guard() { cat /var/lib/pgha/guard.lock; }
no_server() { ! pgrep -x postgres; }

says 'modprobe softdog' pgha config check
modprobe softdog
says 'cannot write to /dev/watchdog' pgha config check
start_agent
pgha init --no-wait
eventually says 'requires a watchdog, and has none' pgha status
chown postgres /dev/watchdog
serves
echo "PASSED: without the device it does not lead, and with it the timeout is $(</sys/class/watchdog/watchdog0/timeout) s"

standing() { for pid; do echo "$(ps -o nice= -p "$pid") $(<"/proc/$pid/oom_score_adj")"; done | xargs -L 1 | sort -u; }
postmaster=$(head -n 1 /var/lib/postgresql/pgha/postmaster.pid)
[[ $(standing "$(agent)" "$(guard)") == "-10 -1000" ]]
[[ $(standing "$postmaster" "$(pgrep -f 'postgres: .*checkpointer')") == "0 0" ]]
eventually test -s /tmp/hook
[[ $(</tmp/hook) == $'0\n0' ]]
echo "PASSED: neither PostgreSQL nor a hook inherits the agent's priority or OOM score"

says 'needs a ttl of 1.5 s' pgha config set ttl=1s
pgha config set ttl=9s
eventually grep -x 6 /sys/class/watchdog/watchdog0/timeout
pgha config set ttl=6s
eventually grep -x 4 /sys/class/watchdog/watchdog0/timeout
echo "PASSED: the timeout follows ttl"

pgha pause
eventually dog_is inactive
pgha resume
serves
echo "PASSED: a pause stops it"

kill -STOP "$(agent)"
eventually no_server
eventually dog_is inactive
kill -CONT "$(agent)"
serves
echo "PASSED: a guard that fences prevents the reset"

kill -KILL "$(guard)"
eventually says 'guard died' cat /tmp/agent.log
serves
sleep 5
echo "PASSED: a new guard takes over from a dead one"

kill -TERM "$(agent)"
wait
dog_is inactive
rmmod softdog
modprobe softdog nowayout=1
chown postgres /dev/watchdog
says 'nowayout=0' pgha config check
rmmod softdog
modprobe softdog
chown postgres /dev/watchdog
start_agent
serves
echo "PASSED: a stop leaves it stopped, and one that cannot be stopped is refused"

# A frozen cgroup acts on no signal but SIGKILL, so the kernel's fence fails.
mount -t cgroup2 none /sys/fs/cgroup
mkdir /sys/fs/cgroup/stuck
for pid in $(pgrep -x postgres); do echo "$pid" >/sys/fs/cgroup/stuck/cgroup.procs || true; done
echo 1 >/sys/fs/cgroup/stuck/cgroup.freeze
kill -STOP "$(agent)" "$(guard)"
echo "STUCK" >/dev/kmsg
sleep 60
false
