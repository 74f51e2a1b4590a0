package main

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/pgha/pgha/cmd/pgha/internal/reference"
)

func completionCommand() *cli.Command {
	return &cli.Command{Name: "completion", Usage: "print a script that completes pgha's commands in bash", Action: describer(reference.Bash)}
}

func manualCommand() *cli.Command {
	return &cli.Command{Name: "manual", Hidden: true, Usage: "print the man page, for the packages", Action: describer(reference.Man)}
}

func describer(describe func([]*cli.Command) string) cli.ActionFunc {
	return func(c *cli.Context) error {
		_, err := fmt.Fprint(c.App.Writer, describe(commands()))
		return err
	}
}
