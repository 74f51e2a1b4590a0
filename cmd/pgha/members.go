package main

import (
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/agent"
)

func initCommand() *cli.Command {
	return &cli.Command{
		Name: "init", Usage: "found a cluster on this node, with a new database, the one that is there, or a backup",
		Flags: waitFlags(
			&cli.StringFlag{Name: "restore", Usage: "fill the empty data directory by running `COMMAND`, and replay the archive"},
			&cli.StringFlag{Name: "until", Usage: "with --restore, stop at `TIME`, such as 2030-01-31T03:00:00+01:00"},
		),
		Action: func(c *cli.Context) (err error) {
			var order agent.Order
			if order.Restore, err = config.ParseRestore(c.String("restore")); err != nil {
				return usagef("--restore %w", err)
			}
			if (c.IsSet("restore") || c.IsSet("until")) && (len(order.Restore) == 0 || order.Restore.NeedsSource()) {
				return usagef("--restore needs a command that restores a backup, and there is no %s yet", config.SourceWord)
			}
			if c.IsSet("until") {
				if order.At, err = time.Parse(time.RFC3339, strings.Replace(c.String("until"), " ", "T", 1)); err != nil {
					return usagef("--until needs a time with its zone, such as 2030-01-31T03:00:00+01:00")
				}
			}
			return carryOut(c, agent.Init, order)
		},
	}
}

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
