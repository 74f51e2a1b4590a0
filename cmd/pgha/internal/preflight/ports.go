package preflight

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"syscall"

	"github.com/pgha/pgha/ha/agent"
)

func (c *check) ports() {
	node := c.node
	var open []string
	if c.running {
		open, _ = agent.Ask[[]string](c.ctx, node.StateDir, agent.Listeners)
	}
	// The running agent's ports are in use by rights. One that does not tell may have any.
	ours := func(address string) bool {
		return c.running && open == nil || slices.ContainsFunc(open, func(own string) bool { return portOf(own) == portOf(address) })
	}
	c.add("cluster port", node.Listen, usablePort(node.Listen, ours(node.Listen), "tcp", "udp"))
	for _, port := range [][2]string{{"api.listen", node.API.Listen}, {"proxy.primary", node.Proxy.Primary}, {"proxy.replicas", node.Proxy.Replicas}} {
		if address := port[1]; address != "" {
			if node.OnVIP(address) { // which this host need not have now
				address = ":" + portOf(address)
			}
			c.add(port[0], port[1], usablePort(address, ours(address), "tcp"))
		}
	}
}

func portOf(address string) string {
	_, port, _ := net.SplitHostPort(address)
	return port
}

func usablePort(address string, ours bool, networks ...string) error {
	for _, network := range networks {
		var socket io.Closer
		var err error
		if network == "udp" {
			socket, err = net.ListenPacket(network, address)
		} else {
			socket, err = net.Listen(network, address)
		}
		switch {
		case err == nil:
			_ = socket.Close()
		case errors.Is(err, syscall.EADDRINUSE) && ours:
		case errors.Is(err, syscall.EADDRINUSE):
			return fmt.Errorf("%s is in use by another program: stop that, or set another port", address)
		case errors.Is(err, syscall.EADDRNOTAVAIL):
			return fmt.Errorf("%s is not an address of this host: correct advertise, or set listen", address)
		case errors.Is(err, syscall.EACCES):
			return fmt.Errorf("%s is a port for root alone: choose one above 1023", address)
		default:
			return fmt.Errorf("%w: correct the address", err)
		}
	}
	return nil
}
