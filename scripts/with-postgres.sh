#!/usr/bin/env bash
# Runs a command to which the installation under a prefix is the only PostgreSQL. Needs root.
set -euo pipefail

readonly prefix=$1 debian=/usr/lib/postgresql
if [[ -z ${PGHA_OWN_MOUNTS-} ]]; then
	PGHA_OWN_MOUNTS=1 exec unshare --mount "$0" "$@"
fi
shift
[[ $prefix == /* && -x $prefix/bin/postgres ]] || {
	echo "PG_PREFIX must be the absolute path of a folder with bin/postgres, not '$prefix'" >&2
	exit 2
}
major=$("$prefix/bin/postgres" --version | sed -E 's/^[^0-9]*([0-9]+).*/\1/')
mount -t tmpfs -o mode=755 tmpfs "$debian"
ln -s "$prefix" "$debian/$major"
exec "$@"
