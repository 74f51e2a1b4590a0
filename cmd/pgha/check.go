package main

import (
	"github.com/urfave/cli/v2"

	"github.com/pgha/pgha/cmd/pgha/internal/preflight"
)

func checkCommand() *cli.Command {
	return &cli.Command{
		Name: "check", Usage: "check the node file, this host, and the way to the members and the given nodes; changes nothing",
		ArgsUsage: "[ADDRESS...]", Flags: []cli.Flag{formatFlag("text", "json")}, Action: checkHost,
	}
}

func checkHost(c *cli.Context) error {
	addresses, err := peerAddresses(c)
	if err != nil {
		return err
	}
	node, err := loadNode(c)
	if err != nil {
		return err
	}
	services := preflight.ReadServices(c.Context, node)
	if err := services.BecomeAgent(node); err != nil {
		return err
	}
	if node, err = loadNode(c); err != nil { // that user must be able to read it too
		return err
	}
	report := preflight.Run(c.Context, node, services, addresses)
	if c.String("format") == "json" {
		err = printJSON(c.App.Writer, report)
	} else {
		report.Print(c.App.Writer)
	}
	if !report.OK {
		return usagef("%d of the checks failed", report.Failures())
	}
	return err
}
