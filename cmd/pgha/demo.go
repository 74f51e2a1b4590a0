package main

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/pgha/pgha/cmd/pgha/internal/demo"
)

func demoCommand() *cli.Command {
	return &cli.Command{
		Name: "demo", Usage: "fail over a throwaway three-node cluster on this machine",
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "keep", Usage: "leave the cluster running, to play with"},
			&cli.StringFlag{Name: "stop", Usage: "stop and remove the kept cluster in `DIR`"},
		},
		Action: func(c *cli.Context) error {
			if c.IsSet("stop") {
				return demo.Stop(c.String("stop"), c.App.Writer)
			}
			signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // clean up even when piped into head
			ctx, stop := signal.NotifyContext(c.Context, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
			defer stop()
			return demo.Run(ctx, demo.Options{Keep: c.Bool("keep"), Synchronous: true, Out: c.App.Writer})
		},
	}
}
