package agent

import (
	"slices"
	"testing"

	"github.com/pgha/pgha/config"
)

func TestChangedKeys(t *testing.T) {
	old, next := config.DefaultSettings(), config.DefaultSettings()
	old.MaximumLagOnFailover, next.MaximumLagOnFailover = 16<<20, 32<<20
	next.HBA, next.Parameters = []string{}, map[string]string{"work_mem": ""}
	want := []string{"maximum_lag_on_failover", "postgresql.parameters.work_mem"}
	if got := changedKeys("", old.Document(), next.Document()); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
