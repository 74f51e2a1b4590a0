package preflight

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/agent"
	"github.com/pgha/pgha/postgres"
	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/transport"
)

const dialTimeout = 3 * time.Second

// peers tries the given addresses, which must answer, and then the members that
// this node or those know of. A member may be down for a while, so that is a warning.
func (c *check) peers(secrets, addresses []string) {
	state := c.state
	keys, err := transport.DeriveKeys(secrets)
	if len(secrets) == 0 || err != nil {
		return
	}
	for _, address := range addresses {
		theirs, err := agent.Describe(c.ctx, keys, address)
		switch {
		case errors.Is(err, transport.ErrNoCluster):
			c.add("peer", address+" has the same secret, and is in no cluster yet", nil)
		case err != nil:
			c.add("peer", "", explain(err, address))
		default:
			c.add("peer", address+" is a member of the cluster "+theirs.Cluster.Name, c.fits(state, theirs))
			if state == nil {
				state = theirs
			}
		}
	}
	if state == nil {
		return
	}

	others := slices.DeleteFunc(slices.Clone(state.Members), func(m raftfsm.Member) bool { return m.Name == c.node.Name })
	heard := c.heard()
	problems := make([]error, len(others))
	var all sync.WaitGroup
	for i, m := range others {
		all.Go(func() {
			if err := c.reach(keys, m, heard); err != nil {
				problems[i] = warning{err}
			}
		})
	}
	all.Wait()
	for i, m := range others {
		c.add("member "+m.Name, m.Address+" answers", problems[i])
	}
}

// fits tells whether this node belongs in a peer's cluster.
func (c *check) fits(own, theirs *raftfsm.State) error {
	switch {
	case own != nil && own.Cluster.ID != theirs.Cluster.ID:
		return errors.New("it belongs to another cluster than the one that this node knows: correct the address")
	case theirs.Cluster.Name != c.node.Cluster:
		return fmt.Errorf("its cluster is named %q: set cluster to that in %s", theirs.Cluster.Name, c.node.Path)
	case c.node.Witness:
		return nil
	}
	_, _, err := postgres.New(c.node, theirs.Cluster.Major).CheckBinaries()
	return err
}

// heard is true if the local agent gets a member's gossip, or cannot tell.
func (c *check) heard() func(id string) bool {
	var status ha.Status
	if c.running && c.Member {
		status, _ = agent.Ask[ha.Status](c.ctx, c.node.StateDir, agent.Status)
	}
	return func(id string) bool {
		return !slices.ContainsFunc(status.Members, func(m ha.MemberStatus) bool { return m.ID == id && m.LSN == nil && m.State == ha.StateUnknown })
	}
}

func (c *check) reach(keys *transport.Keys, m raftfsm.Member, heard func(id string) bool) error {
	if _, err := agent.Describe(c.ctx, keys, m.Address); err != nil {
		return explain(err, m.Address)
	}
	if !heard(m.ID) {
		return fmt.Errorf("%s answers over TCP, but its gossip does not arrive: open the cluster port for UDP too", m.Address)
	}
	if m.Witness || c.node.Witness {
		return nil
	}
	address := net.JoinHostPort(m.Host, strconv.Itoa(m.Port))
	conn, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(c.ctx, "tcp", address)
	switch {
	case err == nil:
		return conn.Close()
	case errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("its PostgreSQL at %s refuses connections: see `pgha status`, and the firewall", address)
	}
	return fmt.Errorf("its PostgreSQL at %s cannot be reached: open that port in the firewall", address)
}

func explain(err error, address string) error {
	switch _, refusal := errors.AsType[transport.Refusal](err); {
	case errors.Is(err, transport.ErrWrongSecret):
		return fmt.Errorf("%s has another secret: put the same secret file on every host", address)
	case errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("nothing listens at %s: start its agent, or correct the address", address)
	case refusal:
		return fmt.Errorf("%w: run `pgha status` there", err)
	}
	return fmt.Errorf("%w: check that the host is up, and that the firewall lets this port through, for TCP and UDP", err)
}
