package main

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/pgha/pgha/cmd/pgha/internal/patroni"
	"github.com/pgha/pgha/config"
)

func importCommand() *cli.Command {
	return &cli.Command{
		Name: "import", Usage: "write the node file from another tool's configuration", Action: needSubcommand,
		Subcommands: []*cli.Command{{
			Name: "patroni", Usage: "write the node file from a patroni.yml or a folder of them, and from Patroni's live settings",
			ArgsUsage: "FILE", Before: argumentCount(1, 1), Action: importPatroni,
			Flags: []cli.Flag{&cli.BoolFlag{Name: "dry-run", Usage: "print the node file, and write nothing"}},
		}},
	}
}

func importPatroni(c *cli.Context) error {
	result, err := patroni.Import(c.Context, c.Args().First(), config.Path(c.String("config")))
	if err != nil {
		return usageError{err}
	}
	for _, note := range result.Notes {
		fmt.Fprintln(c.App.ErrWriter, note)
	}
	if c.Bool("dry-run") {
		_, err := fmt.Fprint(c.App.Writer, result.NodeFile)
		return err
	}
	outcome, err := result.Write()
	if err == nil {
		_, err = fmt.Fprintln(c.App.Writer, outcome)
	}
	return err
}
