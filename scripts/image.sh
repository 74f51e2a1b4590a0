#!/usr/bin/env bash
# Builds the root file system of a test host with debootstrap, as a tar file. Needs root.
#
#   host    Debian 12 as an installer leaves it. PostgreSQL waits in a repository on its
#           disk, since test hosts have no way out. A second one holds its security update.
#   vm      Debian 12 with a kernel and PostgreSQL, to be reset by a watchdog.
#   trixie  Debian 13, with PostgreSQL 17 and the tools of the integration tests.
set -euo pipefail

readonly kind=${1-} output=${2-}
case $kind:$output in
host:?*) suite=bookworm packages=(systemd systemd-sysv dbus openssh-server python3 python3-apt iproute2 procps man-db bash-completion) ;;
vm:?*) suite=bookworm packages=(linux-image-amd64 kmod iproute2 procps postgresql) ;;
trixie:?*) suite=trixie packages=(postgresql iproute2 nftables e2fsprogs procps openssl pgbackrest haproxy etcd-server patroni python3-etcd prometheus promtool) ;;
*)
	echo "usage: $0 host|vm|trixie FILE" >&2
	exit 2
	;;
esac

# The mounts of debootstrap and of the packages' scripts end with this namespace.
if (($$ != 1)); then
	root=$(mktemp -d)
	trap 'rmdir "$root"' EXIT
	unshare --mount --pid --fork --kill-child --mount-proc "$0" "$kind" "$output" "$root"
	exit
fi
readonly root=$3
mount -t tmpfs -o mode=755 tmpfs "$root"

inside() {
	chroot "$root" env DEBIAN_FRONTEND=noninteractive LC_ALL=C.UTF-8 PATH=/usr/sbin:/usr/bin:/sbin:/bin "$@"
}

# shelve NAME puts what an installation of PostgreSQL would download into the repository /srv/NAME.
shelve() {
	inside apt-get install -qq --download-only postgresql
	mkdir "$root/srv/$1"
	find "$root/var/cache/apt/archives" -name '*.deb' -exec mv -t "$root/srv/$1" {} +
	(cd "$root/srv/$1" && dpkg-scanpackages . >Packages 2>/dev/null)
}

echo "Building $output from Debian $suite; this takes a few minutes"
debootstrap --variant=minbase "$suite" "$root" >/dev/null
mountpoint --quiet "$root/proc" || mount -t proc proc "$root/proc"
printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$root/usr/sbin/policy-rc.d"
if [[ $kind != host ]]; then
	echo 'create_main_cluster = false' | install -D -m 644 /dev/stdin "$root/etc/postgresql-common/createcluster.d/none.conf"
fi
inside apt-get update -qq
inside apt-get install -qq --no-install-recommends "${packages[@]}" >"$root/install.log" 2>&1 || {
	cat "$root/install.log" >&2
	exit 1
}
inside apt-get clean

if [[ $kind == host ]]; then
	shelve release
	sed -i "s| $suite |-security $suite-security |" "$root/etc/apt/sources.list"
	echo 'deb [trusted=yes] file:/srv/release ./' >>"$root/etc/apt/sources.list"
	inside apt-get update -qq
	shelve security
	echo 'deb [trusted=yes] file:/srv/release ./' >"$root/etc/apt/sources.list"
	inside apt-get update -qq
	: >"$root/etc/machine-id"
fi

rm "$root/usr/sbin/policy-rc.d"
umount "$root/proc"
tar --create --numeric-owner --one-file-system --file "$output.new" --directory "$root" .
mv "$output.new" "$output"
