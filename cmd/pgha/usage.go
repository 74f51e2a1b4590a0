package main

import (
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

func configFlag() cli.Flag {
	return &cli.StringFlag{Name: "config", Usage: "the node `FILE`", DefaultText: "$PGHA_CONFIG, or /etc/pgha/pgha.toml"}
}

// prepare gives every command what they all share. One with no ArgsUsage takes no arguments.
func prepare(commands []*cli.Command) {
	for _, command := range commands {
		command.Flags = append(command.Flags, configFlag())
		command.OnUsageError, command.HideHelpCommand = onUsageError, true
		if prepare(command.Subcommands); len(command.Subcommands) == 0 && command.ArgsUsage == "" {
			command.Before = argumentCount(0, 0)
		}
	}
}

func onUsageError(c *cli.Context, err error, _ bool) error {
	return usagef("%w: see `%s --help`", err, c.Command.HelpName)
}

// argumentCount checks the number of arguments; a negative most is no limit.
func argumentCount(least, most int) cli.BeforeFunc {
	return func(c *cli.Context) error {
		if n := c.NArg(); n < least || most >= 0 && n > most {
			return usagef("wrong number of arguments; usage: %s", strings.TrimSpace(c.Command.HelpName+" "+c.Command.ArgsUsage))
		}
		return nil
	}
}

func needSubcommand(c *cli.Context) error {
	if c.NArg() > 0 {
		return usagef("there is no command %q: see `%s --help`", c.Args().First(), c.Command.HelpName)
	}
	_ = cli.ShowSubcommandHelp(c)
	return usagef("name a command")
}

// flagsFirst rewrites a command line as commands, flags, arguments: the only
// order that the parser takes.
func flagsFirst(commands []*cli.Command, args []string) []string {
	takesValue := map[string]bool{"config": true}
	collectValueFlags(commands, takesValue)
	var path, flags, operands []string
	for rest := args[1:]; len(rest) > 0; rest = rest[1:] {
		arg := rest[0]
		i := slices.IndexFunc(commands, func(c *cli.Command) bool { return c.Name == arg })
		switch {
		case arg == "--":
			operands, rest = append(operands, rest[1:]...), rest[:1]
		case strings.HasPrefix(arg, "-") && arg != "-":
			flags = append(flags, arg)
			if !takesValue[strings.TrimLeft(arg, "-")] {
				break
			}
			if len(rest) == 1 {
				return slices.Concat(args[:1], path, flags) // the parser names the missing value
			}
			flags, rest = append(flags, rest[1]), rest[1:]
		case i >= 0 && len(operands) == 0:
			path, commands = append(path, arg), commands[i].Subcommands
		default:
			operands = append(operands, arg)
		}
	}
	if len(commands) == 0 && (slices.Contains(flags, "--help") || slices.Contains(flags, "-h")) {
		operands = nil // they would be taken for a help topic
	} else if len(operands) > 0 && len(commands) == 0 {
		flags = append(flags, "--")
	} else if len(operands) > 0 {
		flags = nil // the command is unknown, and that is the error to report
	}
	return slices.Concat(args[:1], path, flags, operands)
}

func collectValueFlags(commands []*cli.Command, takesValue map[string]bool) {
	for _, command := range commands {
		for _, flag := range command.Flags {
			if _, isSwitch := flag.(*cli.BoolFlag); !isSwitch {
				for _, name := range flag.Names() {
					takesValue[name] = true
				}
			}
		}
		collectValueFlags(command.Subcommands, takesValue)
	}
}

func formatFlag(formats ...string) cli.Flag {
	return &cli.StringFlag{
		Name: "format", Value: formats[0], Usage: "one of " + strings.Join(formats, ", "),
		Action: func(_ *cli.Context, format string) error {
			if !slices.Contains(formats, format) {
				return usagef("there is no format %q: use one of %s", format, strings.Join(formats, ", "))
			}
			return nil
		},
	}
}
