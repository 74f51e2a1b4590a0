#!/usr/bin/env bash
# Runs a test binary inside a root file system from image.sh, with this checkout at its usual path. Needs root.
set -euo pipefail

if (($$ != 1)); then
	root=$(mktemp -d)
	trap 'rmdir "$root"' EXIT
	unshare --mount --pid --fork --kill-child "$0" "$root" "$@"
	exit
fi
readonly root=$1 image=$2 binary=$3
shift 3
mount -t tmpfs -o mode=755 tmpfs "$root"
tar --extract --numeric-owner --file "$image" --directory "$root"
[[ -z ${PGHA_TEST_LOGS-} ]] || mkdir -p "$PGHA_TEST_LOGS"
for shared in /dev /sys "$(cd "$(dirname "$0")/.." && pwd)" "${binary%/*}" ${PGHA_TEST_LOGS:+"$PGHA_TEST_LOGS"}; do
	mkdir -p "$root$shared"
	mount --rbind "$shared" "$root$shared"
done
mount -t proc proc "$root/proc"
chroot "$root" env --chdir="$PWD" PATH=/usr/sbin:/usr/bin TMPDIR=/tmp "$binary" "$@"
