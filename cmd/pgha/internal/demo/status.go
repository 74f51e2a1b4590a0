package demo

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
)

// status is the part of `pgha status --format json` that the demo needs.
type status struct {
	Primary  string `json:"primary"`
	Failover struct {
		Ready  bool   `json:"ready"`
		Reason string `json:"reason"`
	} `json:"failover"`
	Members []member `json:"members"`
}

type member struct {
	Name  string `json:"name"`
	Role  string `json:"role"`
	State string `json:"state"`
}

// healthyStatus fails unless the cluster is healthy, as this node sees it.
func (n *node) healthyStatus(ctx context.Context) (status, error) {
	var s status
	out, err := n.command(ctx, "status", "--format", "json", "--check")
	if err != nil {
		return s, err
	}
	if err := json.Unmarshal([]byte(out), &s); err != nil {
		return s, fmt.Errorf("read the status of %s: %w", n.name, err)
	}
	return s, nil
}

// readyToFail passes once this node is the primary and another could replace it.
func (n *node) readyToFail(ctx context.Context, synchronous bool) error {
	s, err := n.healthyStatus(ctx)
	switch {
	case err != nil:
		return err
	case s.Primary != n.name:
		return fmt.Errorf("%s is no longer the primary", n.name)
	case !s.Failover.Ready:
		return fmt.Errorf("no failover is possible: %s", s.Failover.Reason)
	case synchronous && !slices.ContainsFunc(s.Members, func(m member) bool { return m.Role == "sync_standby" }):
		return errors.New("there is no synchronous standby")
	}
	return nil
}

// streaming passes once this node is a standby in a healthy cluster.
func (n *node) streaming(ctx context.Context) error {
	s, err := n.healthyStatus(ctx)
	if err == nil && !slices.ContainsFunc(s.Members, func(m member) bool { return m.Name == n.name && m.State == "streaming" }) {
		err = fmt.Errorf("%s is not streaming", n.name)
	}
	return err
}
