#!/usr/bin/env bash
# Runs a pinned Go tool, installing it into .tools/ if that version is not at hand.
set -euo pipefail

case ${1-} in
golangci-lint) package=github.com/golangci/golangci-lint/v2/cmd/golangci-lint version=v2.15.0 ;;
nfpm) package=github.com/goreleaser/nfpm/v2/cmd/nfpm version=v2.46.0 ;;
*)
	echo "usage: $0 golangci-lint|nfpm [ARGUMENT...]" >&2
	exit 2
	;;
esac
name=$1
shift
go=${GO:-go}
tools=$(cd "$(dirname "$0")/.." && pwd)/.tools

for tool in "$(command -v "$name")" "$("$go" env GOPATH)/bin/$name" "$tools/$name"; do
	if [[ $("$go" version -m "$tool" 2>/dev/null) == *$'\tmod\t'"${package%/cmd/*}"$'\t'"$version"$'\t'* ]]; then
		exec "$tool" "$@"
	fi
done

echo "Installing $name $version into $tools"
GOBIN=$tools "$go" install "$package@$version"
exec "$tools/$name" "$@"
