package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"github.com/pgha/pgha/ha/agent"
)

func waitFlags(more ...cli.Flag) []cli.Flag {
	return append(more,
		&cli.DurationFlag{Name: "timeout", Usage: "give up waiting after `DURATION`, such as 90s", DefaultText: "while there is progress"},
		&cli.BoolFlag{Name: "no-wait", Usage: "return once the change is under way"},
	)
}

func yesFlag() cli.Flag {
	return &cli.BoolFlag{Name: "yes", Aliases: []string{"y"}, Usage: "do not ask first"}
}

// query asks the local agent for something.
func query[Result any](c *cli.Context, command agent.Command) (result Result, err error) {
	node, err := loadNode(c)
	if err != nil {
		return result, err
	}
	return agent.Ask[Result](c.Context, node.StateDir, command)
}

// send gives the local agent an order, and shows its progress.
func send(c *cli.Context, command agent.Command, order agent.Order) (agent.Outcome, error) {
	node, err := loadNode(c)
	if err != nil {
		return agent.Outcome{}, err
	}
	ctx, timeout := c.Context, c.Duration("timeout")
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	order.NoWait = c.Bool("no-wait")
	outcome, err := agent.Send[agent.Outcome](ctx, node.StateDir, command, order, func(text string) {
		fmt.Fprintln(c.App.ErrWriter, "...", text)
	})
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("not done after %s; what has begun carries on, see `pgha status`", timeout)
	}
	return outcome, err
}

// carryOut sends an order and prints its outcome.
func carryOut(c *cli.Context, command agent.Command, order agent.Order) error {
	outcome, err := send(c, command, order)
	if err != nil {
		return err
	}
	return printOutcome(c.App.Writer, outcome)
}

func printOutcome(w io.Writer, outcome agent.Outcome) error {
	if !outcome.Changed {
		outcome.Message = "unchanged: " + outcome.Message
	}
	_, err := fmt.Fprintln(w, outcome.Message)
	return err
}

// confirmAndCarryOut is carryOut for a disruptive order. It asks only once the
// agent has found that there is something to do, and no reason to refuse.
func confirmAndCarryOut(c *cli.Context, command agent.Command, order agent.Order) error {
	if c.Bool("yes") && !c.Bool("dry-run") {
		return carryOut(c, command, order)
	}
	trial := order
	trial.DryRun = true
	plan, err := send(c, command, trial)
	switch {
	case err != nil:
		return err
	case !plan.Changed || c.Bool("dry-run"):
		return printOutcome(c.App.Writer, plan)
	case !term.IsTerminal(int(os.Stdin.Fd())):
		return usagef("%s. There is no terminal to ask on: add --yes to go ahead", plan.Message)
	}
	fmt.Fprintf(c.App.ErrWriter, "%s. Go ahead? [y/N] ", plan.Message)
	answer, _ := bufio.NewReader(os.Stdin).ReadString('\n')
	if answer = strings.ToLower(strings.TrimSpace(answer)); answer != "y" && answer != "yes" {
		return errors.New("cancelled; nothing was changed")
	}
	return carryOut(c, command, order)
}
