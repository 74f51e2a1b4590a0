package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/pgha/pgha/cmd/pgha/internal/logpipe"
	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/agent"
	"github.com/pgha/pgha/postgres"
	"github.com/pgha/pgha/postgres/guard"
	"github.com/pgha/pgha/transport/vip"
)

func runCommand() *cli.Command {
	return &cli.Command{Name: "run", Usage: "run the agent, in the foreground", Action: func(c *cli.Context) error {
		var systemd notifier
		err := run(c, &systemd)
		systemd.ended(err)
		return err
	}}
}

func guardCommand() *cli.Command {
	return &cli.Command{
		Name: "guard", Hidden: true, Usage: "the fence; the agent starts it", ArgsUsage: "STATE_DIR", Before: argumentCount(1, 1),
		Action: func(c *cli.Context) error {
			// File capabilities come back with every exec of this binary.
			if err := vip.Renounce(); err != nil {
				return err
			}
			collectEarly(25)
			return guard.Run(c.Args().First())
		},
	}
}

func occupyCommand() *cli.Command {
	return &cli.Command{
		Name: "occupy", Hidden: true, Usage: "keep a slot's client out; the agent starts it", ArgsUsage: "PID_FILE CONNINFO COMMAND", Before: argumentCount(3, 3),
		Action: func(c *cli.Context) error {
			if err := vip.Renounce(); err != nil {
				return err
			}
			collectEarly(25)
			return postgres.RunOccupant(c.Context, c.App.Writer, c.Args().Get(0), c.Args().Get(1), c.Args().Get(2))
		},
	}
}

func run(c *cli.Context, systemd *notifier) error {
	// A log reader that goes away must not take the agent with it.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	reload, restartSignal := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(reload, syscall.SIGHUP)
	signal.Notify(restartSignal, syscall.SIGUSR2, syscall.SIGQUIT)
	resources := make(chan os.Signal, 1)
	signal.Notify(resources, syscall.SIGUSR1)
	ctx, stop := signal.NotifyContext(c.Context, syscall.SIGTERM, syscall.SIGINT)
	defer stop()

	if os.Geteuid() == 0 {
		return usagef("the agent does not run as root, and neither does PostgreSQL: run it as the owner of the data, such as with `sudo -u postgres pgha run`")
	}
	if err := vip.Withhold(); err != nil {
		return err
	}
	collectEarly(50)
	node, secrets, err := loadNodeAndSecrets(c)
	if err != nil {
		return err
	}
	binary, err := os.Executable()
	if err != nil {
		return fmt.Errorf("find this program's file: %w", err)
	}
	output := logpipe.New(c.App.ErrWriter)
	defer output.Flush()
	log := newLogger(node.Log, output)

	go func() {
		for range resources {
			logResources(log)
		}
	}()
	// After SIGQUIT it is the service manager that starts the next agent.
	var quitting atomic.Bool
	restart := make(chan struct{})
	go func() {
		for received := range restartSignal {
			quitting.Store(received == syscall.SIGQUIT)
			switch err := canRestart(c, binary); {
			case err == nil:
				restart <- struct{}{}
			case received == syscall.SIGQUIT:
				log.Error("stopping PostgreSQL too, since the next agent would not start", "error", err)
				_ = syscall.Kill(os.Getpid(), syscall.SIGTERM)
			default:
				log.Error("not restarting", "error", err)
			}
		}
	}()
	err = agent.Run(ctx, agent.Options{
		Version: version, Node: node, Secrets: secrets, Log: log, Restart: restart, Reload: reload,
		Guard: []string{binary, "guard", node.StateDir}, Occupant: []string{binary, "occupy"}, Supervise: systemd.follow,
	})
	if !errors.Is(err, agent.ErrRestart) {
		return err
	}
	if quitting.Load() {
		log.Info("making way for the next agent; PostgreSQL keeps running")
		return nil
	}
	log.Info("restarting the agent; PostgreSQL keeps running")
	if err := vip.PassOn(); err != nil {
		log.Warn("the next agent may lack the capabilities for the virtual IP", "error", err)
	}
	output.Flush()
	return fmt.Errorf("restart %s: %w", binary, syscall.Exec(binary, os.Args, os.Environ()))
}

// collectEarly keeps a process with a small heap from gathering 4 MB of garbage.
func collectEarly(percent int) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(percent)
	}
}

func loadNodeAndSecrets(c *cli.Context) (config.Node, []string, error) {
	node, err := loadNode(c)
	if err != nil {
		return node, nil, err
	}
	secrets, err := config.ReadSecrets(node.SecretFile)
	if err != nil {
		return node, nil, usageError{err}
	}
	return node, secrets, nil
}

// canRestart catches what would keep the next agent from starting, since that
// would cost a primary its lease.
func canRestart(c *cli.Context, binary string) error {
	node, _, err := loadNodeAndSecrets(c)
	if err == nil {
		err = agent.CheckNodeFile(node)
	}
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(c.Context, 10*time.Second)
	defer cancel()
	if err := exec.CommandContext(ctx, binary, "version").Run(); err != nil {
		return fmt.Errorf("%s does not run: %w", binary, err)
	}
	return nil
}

// logResources tells what /proc cannot: how much of the agent's memory is in use.
func logResources(log *slog.Logger) {
	runtime.GC()
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	log.Info("resources", "goroutines", runtime.NumGoroutine(), "heap_bytes", memory.HeapAlloc)
}

func newLogger(settings config.Log, output *logpipe.Writer) *slog.Logger {
	options := &slog.HandlerOptions{Level: settings.Level}
	if settings.Format == "json" {
		return slog.New(slog.NewJSONHandler(output, options))
	}
	return slog.New(slog.NewTextHandler(output, options))
}
