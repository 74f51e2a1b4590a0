#!/usr/bin/env bash
# Installs the Debian or Ubuntu packages that a make target needs, if they are missing.
set -euo pipefail

PATH=$PATH:/usr/sbin:/sbin
readonly no_cluster_conf=/etc/postgresql-common/createcluster.d/zz-pgha-install.conf
missing=()
units=()

die() {
	echo "$*" >&2
	exit 1
}

have() {
	command -v "$1" >/dev/null
}

as_root() {
	if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# need COMMAND PACKAGE
need() {
	have "$1" || missing+=("$2")
}

# need_daemon COMMAND PACKAGE [UNIT]: the tests start it themselves, so its unit stays off.
need_daemon() {
	have "$1" && return
	missing+=("$2")
	units+=("${3-$2}")
}

need_postgresql() {
	compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null ||
		compgen -G '/usr/pgsql-*/bin/initdb' >/dev/null ||
		need initdb postgresql
}

# Nothing that is already installed is upgraded or restarted.
apt_install() {
	as_root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 \
		apt-get install --yes --quiet --no-install-recommends --no-upgrade "$@"
}

# The server package would create a cluster and start it on port 5432.
# The override lasts only until this script exits.
suppress_default_cluster() {
	apt_install postgresql-common
	trap 'as_root rm -f "$no_cluster_conf"' EXIT
	as_root mkdir -p "${no_cluster_conf%/*}"
	echo 'create_main_cluster = false' | as_root tee "$no_cluster_conf" >/dev/null
}

need_lab() {
	need_postgresql
	need ip iproute2
	need nft nftables
	need mkfs.ext4 e2fsprogs
	need mount mount
	need openssl openssl
	need pgbackrest pgbackrest
	need_daemon haproxy haproxy
	need_daemon etcd etcd-server etcd
	need_daemon patroni patroni
	/usr/bin/python3 -c 'import etcd' 2>/dev/null || missing+=(python3-etcd)
}

case ${1-} in
demo)
	need_postgresql
	;;
test)
	need_lab
	need_daemon promtool prometheus
	# The race detector needs cgo.
	need gcc gcc
	[[ -e /usr/include/stdlib.h ]] || missing+=(libc6-dev)
	;;
lint)
	need shellcheck shellcheck
	need ansible-playbook ansible-core
	need ansible-lint ansible-lint
	;;
images)
	need debootstrap debootstrap
	need dpkg-scanpackages dpkg-dev
	;;
hosts)
	need systemd-nspawn systemd-container
	need ansible-playbook ansible-core
	need ssh openssh-client
	need rpm rpm
	;;
vm)
	need qemu-system-x86_64 qemu-system-x86
	;;
*)
	echo "usage: $0 demo|test|lint|images|hosts|vm" >&2
	exit 2
	;;
esac

((${#missing[@]} > 0)) || exit 0
have apt-get || die "Install these with your package manager, then try again: ${missing[*]}"
((EUID == 0)) || have sudo || die "Run this as root, then try again: apt-get install ${missing[*]}"

echo "Installing missing packages with apt-get: ${missing[*]}"
# One unreachable third-party repository should not stop the installation.
as_root apt-get update --quiet || echo "apt-get update failed; using the package lists at hand" >&2
if [[ " ${missing[*]} " == *" postgresql "* ]]; then
	echo "PostgreSQL is not installed. Installing it, without a default cluster."
	suppress_default_cluster
fi
if ((${#units[@]} > 0)) && [[ -d /run/systemd/system ]]; then
	echo "Masking their services, which the tests do not use: ${units[*]}"
	as_root systemctl mask "${units[@]}"
fi
apt_install "${missing[@]}"
