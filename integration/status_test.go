package integration

import (
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

func TestStatusDescribesAHealthyClusterOnEveryMember(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, _ := trio(c)

	for _, n := range c.Nodes {
		s := n.WaitStatus("a failover would lose nothing", func(s lab.Status) bool {
			return s.Failover.Ready && s.Failover.BytesAtRisk == 0 && s.Member(n2).LagBytes == 0
		})
		expect(t, "cluster", s.Cluster, "lab")
		expect(t, "warnings", strings.Join(s.Warnings, "; "), "")
		expect(t, "role of the candidate", s.Member(c.Node(s.Failover.Candidate)).Role, "replica")
		expect(t, "role of n1", s.Member(n1).Role, "primary")
		for _, m := range s.Members {
			if m.Timeline != 1 || m.LSN == "" || m.Reason == "" {
				t.Errorf("%s reports %+v", n, m)
			}
		}
		n.Pgha("status", "--check").Succeeds("n1", "n2", "n3", "primary", "streaming")
	}
	n2.Pgha("status", "--format", "tsv").Succeeds("n1\t", "n2\t", "n3\t")

	// Scripts tell false and zero from absent, which decoding into a struct does not.
	var keys map[string]json.RawMessage
	must(t, json.Unmarshal([]byte(n2.Pgha("status", "--format", "json").Succeeds().Stdout), &keys))
	for key, want := range map[string]string{"paused": "false", "warnings": "[]"} {
		if string(keys[key]) != want {
			t.Errorf("%s is %q, want %s; the keys are %v", key, keys[key], want, slices.Sorted(maps.Keys(keys)))
		}
	}
}

func TestIdleClusterLogsNothing(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	logs := func() (all []string) {
		for _, n := range c.Nodes {
			all = append(all, n.AgentLog())
		}
		return all
	}
	last, since := logs(), time.Now()
	c.Eventually("the agents are silent for several leases", func() error {
		if now := logs(); !slices.Equal(now, last) {
			last, since = now, time.Now()
		}
		if time.Since(since) < 4*lab.DefaultTTL {
			return errors.New("they keep logging")
		}
		return nil
	})
}
