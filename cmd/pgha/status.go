package main

import (
	"encoding/json"
	"fmt"
	"io"

	"github.com/urfave/cli/v2"

	"github.com/pgha/pgha/cmd/pgha/internal/show"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/agent"
	"github.com/pgha/pgha/raftfsm"
)

func statusCommand() *cli.Command {
	return &cli.Command{
		Name: "status", Usage: "show the members, and what would happen if the primary died",
		Flags: []cli.Flag{formatFlag("table", "json", "tsv"), &cli.BoolFlag{Name: "check", Usage: "exit with 1 unless the cluster is healthy"}},
		Action: func(c *cli.Context) error {
			status, err := report(c, agent.Status, map[string]func(io.Writer, ha.Status){"table": show.Status, "tsv": show.StatusTSV})
			if err == nil && c.Bool("check") && !status.Healthy {
				return errReported
			}
			return err
		},
	}
}

func eventsCommand() *cli.Command {
	return &cli.Command{
		Name: "events", Usage: "show what happened, and why", Flags: []cli.Flag{formatFlag("table", "json")},
		Action: func(c *cli.Context) error {
			_, err := report(c, agent.Events, map[string]func(io.Writer, []raftfsm.Event){"table": show.Events})
			return err
		},
	}
}

func historyCommand() *cli.Command {
	return &cli.Command{
		Name: "history", Usage: "show the timelines that led to the primary's", Flags: []cli.Flag{formatFlag("table", "json")},
		Action: func(c *cli.Context) error {
			_, err := report(c, agent.History, map[string]func(io.Writer, []ha.Timeline){"table": show.History})
			return err
		},
	}
}

func dsnCommand() *cli.Command {
	return &cli.Command{
		Name: "dsn", Usage: "print a connection string that finds the primary",
		Action: func(c *cli.Context) error {
			dsn, err := query[string](c, agent.DSN)
			if err == nil {
				_, err = fmt.Fprintln(c.App.Writer, dsn)
			}
			return err
		},
	}
}

// report prints the answer to a query in the chosen format. JSON needs no printer.
func report[Result any](c *cli.Context, command agent.Command, printers map[string]func(io.Writer, Result)) (Result, error) {
	result, err := query[Result](c, command)
	if err != nil {
		return result, err
	}
	if write, ok := printers[c.String("format")]; ok {
		write(c.App.Writer, result)
		return result, nil
	}
	return result, printJSON(c.App.Writer, result)
}

func printJSON(w io.Writer, value any) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}
