#!/bin/sh
set -e

# dpkg says "remove", and rpm counts the versions that stay. Anything else is an upgrade.
case $1 in
remove | 0)
	# A primary hands over first.
	[ ! -d /run/systemd/system ] || systemctl disable --now pgha.service
	;;
esac
