#!/bin/sh
set -e

# A witness has no PostgreSQL package to make the user. One that comes later takes it as it is.
if ! getent passwd postgres >/dev/null; then
	home=/var/lib/pgsql
	[ ! -e /etc/debian_version ] || home=/var/lib/postgresql
	getent group postgres >/dev/null || groupadd --system postgres
	useradd --system --gid postgres --home-dir "$home" --no-create-home --shell /bin/bash postgres
fi
[ -e /var/lib/pgha ] || install -d -m 700 -o postgres -g postgres /var/lib/pgha

# After an upgrade. This leaves PostgreSQL running.
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload
	systemctl try-restart pgha.service || echo "pgha did not restart: see \`systemctl status pgha\`" >&2
fi
