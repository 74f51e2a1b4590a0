#!/usr/bin/env bash
# Runs the pinned golangci-lint, installing it into .tools/ if that version is not at hand.
set -euo pipefail

readonly version=2.15.0
go=${GO:-go}
tools=$(cd "$(dirname "$0")/.." && pwd)/.tools

for linter in golangci-lint "$("$go" env GOPATH)/bin/golangci-lint" "$tools/golangci-lint"; do
	if [[ $("$linter" version 2>/dev/null) == *" version $version "* ]]; then
		exec "$linter" "$@"
	fi
done

echo "Installing golangci-lint $version into $tools"
GOBIN=$tools "$go" install "github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$version"
exec "$tools/golangci-lint" "$@"
