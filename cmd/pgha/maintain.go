package main

import (
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/pgha/pgha/ha/agent"
)

func candidateFlag() cli.Flag {
	return &cli.StringFlag{Name: "candidate", Usage: "the member `NAME` to make the primary"}
}

func forceFlag() cli.Flag {
	return &cli.BoolFlag{Name: "force", Usage: "accept the loss that the refusal has named"}
}

func dryRunFlag() cli.Flag {
	return &cli.BoolFlag{Name: "dry-run", Usage: "check, and say what would be done"}
}

func scheduleFlags(more ...cli.Flag) []cli.Flag {
	return waitFlags(append(more,
		&cli.StringFlag{Name: "at", Usage: "do it at `TIME`, such as 2030-01-31T03:00:00+01:00"},
		&cli.BoolFlag{Name: "cancel", Usage: "cancel what is scheduled"},
		dryRunFlag(), yesFlag(),
	)...)
}

func switchoverCommand() *cli.Command {
	return &cli.Command{
		Name: "switchover", Usage: "hand the primary role to a standby, losing nothing", Flags: scheduleFlags(candidateFlag()),
		Action: func(c *cli.Context) error { return schedulable(c, agent.Switchover, agent.Order{Names: candidate(c)}) },
	}
}

func failoverCommand() *cli.Command {
	return &cli.Command{
		Name: "failover", Usage: "promote a standby, with or without a primary to hand over",
		Flags: waitFlags(candidateFlag(), forceFlag(), dryRunFlag(), yesFlag()),
		Action: func(c *cli.Context) error {
			if candidate(c) == nil {
				return usagef("a failover needs --candidate NAME")
			}
			return confirmAndCarryOut(c, agent.Failover, agent.Order{Names: candidate(c), Force: c.Bool("force")})
		},
	}
}

func restartCommand() *cli.Command {
	return &cli.Command{
		Name: "restart", Usage: "restart PostgreSQL on this node, or on the named members", ArgsUsage: "[NAME...]",
		Flags: scheduleFlags(
			&cli.BoolFlag{Name: "pending", Usage: "only where a setting waits for it; with no NAME, anywhere in the cluster"},
			&cli.BoolFlag{Name: "rolling", Usage: "restart the primary by a switchover; with no NAME, restart every member"},
		),
		Action: func(c *cli.Context) error {
			return schedulable(c, agent.Restart, agent.Order{Names: c.Args().Slice(), Pending: c.Bool("pending"), Rolling: c.Bool("rolling")})
		},
	}
}

// plain is a command that needs no confirmation.
func plain(command agent.Command, usage, args string) *cli.Command {
	return &cli.Command{
		Name: string(command), Usage: usage, ArgsUsage: args, Flags: waitFlags(),
		Action: func(c *cli.Context) error { return carryOut(c, command, agent.Order{Names: c.Args().Slice()}) },
	}
}

func candidate(c *cli.Context) []string {
	if name := c.String("candidate"); name != "" {
		return []string{name}
	}
	return nil
}

func schedulable(c *cli.Context, command agent.Command, order agent.Order) (err error) {
	if order.Cancel = c.Bool("cancel"); order.Cancel {
		if c.IsSet("at") || c.Bool("dry-run") {
			return usagef("--cancel goes with neither --at nor --dry-run")
		}
		return carryOut(c, command, order)
	}
	if c.IsSet("at") {
		if order.At, err = parseFuture(c.String("at"), time.Now()); err != nil {
			return err
		}
	}
	return confirmAndCarryOut(c, command, order)
}

// parseFuture refuses to guess a zone: the hosts and the operator may each have another.
func parseFuture(text string, now time.Time) (time.Time, error) {
	compact := strings.ReplaceAll(strings.Replace(strings.TrimSpace(text), " ", "T", 1), " ", "")
	if utc, found := strings.CutSuffix(compact, "UTC"); found {
		compact = utc + "Z"
	}
	for _, clock := range []string{"2006-01-02T15:04:05", "2006-01-02T15:04"} {
		if _, err := time.Parse(clock, compact); err == nil {
			return time.Time{}, usagef("the time %q has no zone: add one, as in %sZ or %[2]s+01:00", text, compact)
		}
		for _, zone := range []string{"Z07:00", "Z0700", "Z07"} {
			if at, err := time.Parse(clock+zone, compact); err == nil && at.After(now) {
				return at, nil
			} else if err == nil {
				return time.Time{}, usagef("the time %q is in the past", text)
			}
		}
	}
	return time.Time{}, usagef("%q is not a time with a zone, such as 2030-01-31T03:00:00+01:00", text)
}
