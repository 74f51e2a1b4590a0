// Package reference writes the man page and the shell completion from the commands themselves.
package reference

import (
	_ "embed"
	"fmt"
	"strings"

	"github.com/cpuguy83/go-md2man/v2/md2man"
	"github.com/urfave/cli/v2"
)

var (
	//go:embed man.md
	manFrame string
	//go:embed completion.bash
	bashFrame string
)

// Walk visits every command that is not hidden, with its full name.
func Walk(commands []*cli.Command, visit func(name string, command *cli.Command)) {
	for _, command := range commands {
		if !command.Hidden {
			visit(command.Name, command)
			Walk(command.Subcommands, func(name string, sub *cli.Command) { visit(command.Name+" "+name, sub) })
		}
	}
}

// Man is pgha(1), in roff.
func Man(commands []*cli.Command) string {
	var b strings.Builder
	Walk(commands, func(name string, command *cli.Command) {
		if len(command.Subcommands) > 0 {
			return
		}
		fmt.Fprintf(&b, "### %s\n\n%s\n\n", strings.TrimSpace(name+" "+command.ArgsUsage), sentence(command.Usage))
		for _, flag := range command.Flags {
			synopsis, usage, _ := strings.Cut(flag.String(), "\t")
			fmt.Fprintf(&b, "**%s**\n: %s\n\n", synopsis, sentence(strings.TrimSuffix(usage, " (default: false)")))
		}
	})
	return string(md2man.Render([]byte(strings.Replace(manFrame, "@COMMANDS@\n", b.String(), 1))))
}

func sentence(text string) string { return strings.ToUpper(text[:1]) + text[1:] + "." }

// Bash is a completion script.
func Bash(commands []*cli.Command) string {
	var b strings.Builder
	offer := func(name string, subcommands []*cli.Command, flags []cli.Flag) {
		words := []string{"--config", "--help"}
		for _, sub := range subcommands {
			if !sub.Hidden {
				words = append(words, sub.Name)
			}
		}
		for _, flag := range flags {
			words = append(words, "--"+flag.Names()[0])
		}
		fmt.Fprintf(&b, "\t\t['%s']='%s'\n", strings.TrimSpace("pgha "+name), strings.Join(words, " "))
	}
	offer("", commands, nil)
	Walk(commands, func(name string, command *cli.Command) { offer(name, command.Subcommands, command.Flags) })
	return strings.Replace(bashFrame, "\t\t# @COMMANDS@\n", b.String(), 1)
}
