// Package lab runs real pgha binaries and real PostgreSQL servers on simulated
// hosts, and subjects them to faults.
//
// A host is a network namespace on its cluster's bridge, with an ext4 disk of
// its own. The whole test binary runs in a sandbox (see [Main]), so nothing
// outlives it and no packet can leave.
//
// Methods that return no error fail the test instead, and so belong on the
// test's own goroutine.
//
// The environment can name a prebuilt pgha in PGHA_TEST_BINARY, and a folder
// for the complete logs of failed tests in PGHA_TEST_LOGS.
package lab
