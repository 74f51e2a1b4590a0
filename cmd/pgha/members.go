package main

import (
	"github.com/urfave/cli/v2"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/agent"
)

func joinCommand() *cli.Command {
	return &cli.Command{
		Name: "join", Usage: "join a cluster through any of its members, or tell a member where others have moved", ArgsUsage: "ADDRESS...",
		Flags: waitFlags(), Before: argumentCount(1, -1),
		Action: func(c *cli.Context) error {
			addresses, err := peerAddresses(c)
			if err != nil {
				return err
			}
			return carryOut(c, agent.Join, agent.Order{Names: addresses})
		},
	}
}

// peerAddresses reads the arguments as addresses of other nodes.
func peerAddresses(c *cli.Context) (addresses []string, err error) {
	for _, arg := range c.Args().Slice() {
		address, err := config.PeerAddress(arg)
		if err != nil {
			return nil, usagef("the address %q %w", arg, err)
		}
		addresses = append(addresses, address)
	}
	return addresses, nil
}

func leaveCommand() *cli.Command {
	return disruptive(agent.Leave, "remove this node, or a named one, from the cluster; its data is kept", "[NAME]", argumentCount(0, 1))
}

func recoverCommand() *cli.Command {
	return &cli.Command{
		Name: "recover", Usage: "make this member a cluster of its own, when the majority is gone for good",
		Flags: waitFlags(forceFlag(), dryRunFlag(), yesFlag()),
		Action: func(c *cli.Context) error {
			return confirmAndCarryOut(c, agent.Recover, agent.Order{Force: c.Bool("force")})
		},
	}
}

func rewindCommand() *cli.Command {
	return disruptive(agent.Rewind, "save a member's forked WAL, and rewind it to follow the primary", "NAME", argumentCount(1, 1))
}

func reinitCommand() *cli.Command {
	return disruptive(agent.Reinit, "set a member's data aside, and clone the primary's", "NAME", argumentCount(1, 1))
}

// disruptive is a command about the members that its arguments name.
func disruptive(command agent.Command, usage, args string, check cli.BeforeFunc) *cli.Command {
	return &cli.Command{
		Name: string(command), Usage: usage, ArgsUsage: args, Flags: waitFlags(yesFlag()), Before: check,
		Action: func(c *cli.Context) error {
			return confirmAndCarryOut(c, command, agent.Order{Names: c.Args().Slice()})
		},
	}
}
