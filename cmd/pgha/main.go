// Command pgha keeps a PostgreSQL cluster available: one binary on each host,
// with Raft built in.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/agent"
)

// version is set by make. `go install` records the module's instead.
var version = "devel"

func init() {
	if build, ok := debug.ReadBuildInfo(); ok && version == "devel" && strings.HasPrefix(build.Main.Version, "v") {
		version = build.Main.Version
	}
}

// The exit statuses.
const (
	exitFailed = 1
	exitUsage  = 2
)

// usageError is wrong usage or configuration.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// errReported fails a command that has already said why.
var errReported = errors.New("reported")

func main() { os.Exit(execute(os.Args, os.Stdout, os.Stderr)) }

func execute(args []string, stdout, stderr io.Writer) int {
	app := &cli.App{
		Name: "pgha", Usage: "PostgreSQL high availability, with Raft built in",
		Writer: stdout, ErrWriter: stderr, HideVersion: true,
		Flags:          []cli.Flag{configFlag()},
		Action:         needSubcommand,
		OnUsageError:   onUsageError,
		ExitErrHandler: func(*cli.Context, error) {},
		Commands:       commands(),
	}
	prepare(app.Commands)
	err := app.Run(flagsFirst(app.Commands, args))
	if err != nil && !errors.Is(err, errReported) {
		fmt.Fprintln(stderr, "pgha:", err)
	}
	_, isUsage := errors.AsType[usageError](err)
	_, isHelp := errors.AsType[cli.ExitCoder](err)
	switch {
	case err == nil:
		return 0
	case isUsage || isHelp || errors.Is(err, agent.ErrConfig):
		return exitUsage
	}
	return exitFailed
}

func commands() []*cli.Command {
	return []*cli.Command{
		runCommand(),
		initCommand(), joinCommand(), leaveCommand(), recoverCommand(),
		statusCommand(), eventsCommand(), historyCommand(), dsnCommand(),
		switchoverCommand(), failoverCommand(),
		plain(agent.Pause, "leave the servers to the operator: no failover, no fence, no restart", ""),
		plain(agent.Resume, "end a pause", ""),
		restartCommand(),
		plain(agent.Reload, "read the node file's tags, the secret file and PostgreSQL's files again, here or on the named members", "[NAME...]"),
		rewindCommand(), reinitCommand(), configCommand(), importCommand(),
		demoCommand(),
		{Name: "secret", Usage: "print a new secret for the secret file", Action: printer(config.NewSecret)},
		{Name: "version", Usage: "print the version", Action: printer(func() string {
			return fmt.Sprintf("pgha %s (%s, %s/%s)", version, runtime.Version(), runtime.GOOS, runtime.GOARCH)
		})},
		completionCommand(), manualCommand(), guardCommand(), occupyCommand(),
	}
}

func printer(text func() string) cli.ActionFunc {
	return func(c *cli.Context) error {
		_, err := fmt.Fprintln(c.App.Writer, text())
		return err
	}
}

func loadNode(c *cli.Context) (config.Node, error) {
	node, err := config.Load(config.Path(c.String("config")))
	if err != nil {
		return node, usageError{err}
	}
	return node, nil
}
