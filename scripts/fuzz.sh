#!/usr/bin/env bash
# Runs each fuzz target in turn. Go keeps an input that fails under the
# package's testdata/fuzz, where the unit tests run it from then on.
#
# usage: fuzz.sh [TIME_PER_TARGET [PATTERN [go test flags...]]]
set -euo pipefail
cd "$(dirname "$0")/.."

time=${1:-30s}
pattern=${2:-.}
shift $(($# < 2 ? $# : 2))

passed=0
failed=0
while IFS=: read -r file target; do
	target=${target#func }
	[[ $target =~ $pattern ]] || continue
	package=$(dirname "$file")
	echo "== $package $target"
	if "${GO:-go}" test -run '^$' -fuzz "^$target\$" -fuzztime "$time" -fuzzminimizetime 100x "$@" "$package" </dev/null; then
		passed=$((passed + 1))
	else
		failed=$((failed + 1))
	fi
done < <(grep -r --include '*_test.go' -o '^func Fuzz[A-Za-z0-9_]*' . | sort)

echo "fuzz: $passed passed, $failed failed"
((passed > 0 && failed == 0))
