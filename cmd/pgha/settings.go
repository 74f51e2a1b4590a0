package main

import (
	"strings"

	"github.com/BurntSushi/toml"
	"github.com/urfave/cli/v2"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/agent"
)

func configCommand() *cli.Command {
	return &cli.Command{
		Name: "config", Usage: "show or change the cluster settings; check this node's configuration", Action: needSubcommand,
		Subcommands: []*cli.Command{
			{Name: "show", Usage: "print the cluster settings, as `config apply` reads them", Flags: []cli.Flag{formatFlag("toml", "json")}, Action: showSettings},
			editor("set", "change cluster settings", "KEY=VALUE...", -1, func(s config.Settings, arg string) (config.Settings, error) {
				key, value, found := strings.Cut(arg, "=")
				if !found {
					return s, usagef("each argument must be KEY=VALUE")
				}
				return s.Set(key, value)
			}),
			editor("unset", "put cluster settings back to their defaults", "KEY...", -1, config.Settings.Unset),
			editor("apply", "lay a TOML or JSON file over the cluster settings", "FILE", 1, func(s config.Settings, path string) (config.Settings, error) {
				return config.LoadSettings(path, s)
			}),
			checkCommand(),
		},
	}
}

func showSettings(c *cli.Context) error {
	current, err := query[agent.Settings](c, agent.ShowSettings)
	if err != nil {
		return err
	}
	if c.String("format") == "json" {
		return printJSON(c.App.Writer, current.Settings.Document())
	}
	encoder := toml.NewEncoder(c.App.Writer)
	encoder.Indent = ""
	return encoder.Encode(current.Settings.Document())
}

// editor is a command that applies edit for each argument, and commits all of them or none.
func editor(name, usage, args string, most int, edit func(config.Settings, string) (config.Settings, error)) *cli.Command {
	attempt := func(c *cli.Context) error {
		next, err := query[agent.Settings](c, agent.ShowSettings)
		if err != nil {
			return err
		}
		for _, arg := range c.Args().Slice() {
			if next.Settings, err = edit(next.Settings, arg); err != nil {
				return usageError{err}
			}
		}
		if err := next.Settings.Validate(); err != nil {
			return usageError{err}
		}
		return carryOut(c, agent.SetSettings, agent.Order{Settings: &next})
	}
	return &cli.Command{
		Name: name, Usage: usage, ArgsUsage: args, Flags: waitFlags(), Before: argumentCount(1, most),
		Action: func(c *cli.Context) (err error) {
			// This member may not have heard of the last change yet. The agent's errors arrive as text.
			for range 10 {
				if err = attempt(c); err == nil || err.Error() != agent.ErrStaleSettings.Error() {
					break
				}
			}
			return err
		},
	}
}
