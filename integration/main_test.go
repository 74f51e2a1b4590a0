// Package integration tests the pgha binary from outside, with real PostgreSQL
// on simulated hosts. The tests need root: run them with `make test`.
package integration

import (
	"os"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

func TestMain(m *testing.M) {
	os.Exit(lab.Main(m))
}
