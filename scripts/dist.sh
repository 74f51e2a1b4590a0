#!/usr/bin/env bash
# Fills a folder with the static binaries, the .deb and .rpm packages, and their checksums.
set -euo pipefail
cd "$(dirname "$0")/.."

readonly output=${1:?usage: $0 FOLDER}
go=${GO:-go}

# Package managers need versions that rise: 1.2.0 at the tag v1.2.0, 1.2.0+5 five
# commits later, and 0.0.0+COMMITS before the first tag.
rising_version() {
	local tag
	if tag=$(git describe --tags --abbrev=0 --match 'v[0-9]*' 2>/dev/null); then
		echo "${tag#v}+$(git rev-list --count "$tag..")" | sed 's/+0$//; s/-/~/g'
	else
		echo "0.0.0+$(git rev-list --count HEAD 2>/dev/null || echo 0)"
	fi
}
export PACKAGE_VERSION=${PACKAGE_VERSION:-$(rising_version)}

STAGE=$(mktemp -d)
export STAGE
trap 'rm -rf "$STAGE"' EXIT
CGO_ENABLED=0 "$go" build -trimpath -o "$STAGE/native" ./cmd/pgha
"$STAGE/native" manual | gzip -9n >"$STAGE/pgha.1.gz"
"$STAGE/native" completion >"$STAGE/pgha.bash"

mkdir -p "$output"
rm -f "$output"/pgha[-_]* "$output/SHA256SUMS"
for arch in ${ARCHES:-amd64 arm64}; do
	CGO_ENABLED=0 GOOS=linux GOARCH=$arch "$go" build -trimpath -ldflags "-X main.version=$PACKAGE_VERSION" -o "$STAGE/pgha" ./cmd/pgha
	cp "$STAGE/pgha" "$output/pgha_${PACKAGE_VERSION}_linux_$arch"
	for format in deb rpm; do
		ARCH=$arch scripts/tool.sh nfpm package --config scripts/packaging/nfpm.yaml --packager "$format" --target "$output"
	done
done
cd "$output"
sha256sum pgha[-_]* >SHA256SUMS
