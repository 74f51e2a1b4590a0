// Package demo shows a failover on one machine. It drives the pgha binary from
// outside, with the commands and files that an operator would use.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"
)

// Options says how to run the demo.
type Options struct {
	Keep        bool // leave the cluster running afterwards
	Synchronous bool // use synchronous_mode, and fail if an acknowledged row is lost
	Out         io.Writer
}

// warmUp is how long the load runs before the primary is killed.
const warmUp = time.Second

// Run starts three nodes, kills the primary under a write load, and brings it
// back. It returns nil only if all of that worked.
//
// It takes over the process: it clears the PG* variables, and as root it
// becomes the user nobody for good.
func Run(ctx context.Context, o Options) error {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	// Caught, so that `pgha demo | head` still gets to clean up.
	brokenPipe := make(chan os.Signal, 1)
	signal.Notify(brokenPipe, syscall.SIGPIPE)
	defer signal.Stop(brokenPipe)

	c, err := newCluster(o)
	if err != nil {
		return fmt.Errorf("prepare the demo: %w", err)
	}
	err = story{c, o}.tell(ctx)
	switch {
	case err == nil && o.Keep:
		c.printCommands(o.Out)
		return nil
	case err != nil && ctx.Err() != nil:
		err = errors.New("the demo was interrupted")
	case err != nil:
		c.printLogs(o.Out)
	}
	if cleanErr := c.dir.destroy(); cleanErr != nil {
		return errors.Join(err, cleanErr)
	}
	say(o.Out, "Stopped the nodes and removed %s.", c.dir)
	return err
}

// Stop ends a demo that was kept, and removes its folder. As root it becomes
// the folder's owner, so that it can harm nothing that the demo could not.
func Stop(dir string, out io.Writer) error {
	f, err := openFolder(dir)
	if err != nil {
		return err
	}
	if err := f.destroy(); err != nil {
		return err
	}
	say(out, "Stopped the nodes and removed %s.", f)
	return nil
}

type story struct {
	*cluster
	Options
}

func (s story) tell(ctx context.Context) error {
	old, err := s.found(ctx)
	if err != nil {
		return err
	}
	writes, err := startLoad(ctx, s.nodes, old)
	if err != nil {
		return err
	}
	defer writes.stop()
	successor, err := s.failOver(ctx, writes, old)
	if err != nil {
		return err
	}
	if err := s.rejoin(ctx, old); err != nil {
		return err
	}
	if err := s.audit(ctx, writes.stop(), old, successor); err != nil {
		return err
	}
	table, err := successor.command(ctx, "status")
	if err != nil {
		return err
	}
	say(s.Out, "\n$ pgha status\n%s", table)
	return nil
}

// found builds the cluster and returns its primary.
func (s story) found(ctx context.Context) (*node, error) {
	say(s.Out, "Starting three PostgreSQL nodes on this machine, in %s.", s.dir)
	for _, n := range s.nodes {
		if err := n.start(); err != nil {
			return nil, err
		}
	}
	first := s.nodes[0]
	if _, err := first.command(ctx, "init"); err != nil {
		return nil, err
	}
	say(s.Out, "  %s founded the cluster and is the primary (pgha init).", first.name)
	for _, n := range s.nodes[1:] {
		if _, err := n.command(ctx, "join", first.address()); err != nil {
			return nil, err
		}
		say(s.Out, "  %s cloned it and is a standby (pgha join).", n.name)
	}
	return first, nil
}

// failOver kills the primary and returns the node that takes writes next.
func (s story) failOver(ctx context.Context, writes *load, old *node) (*node, error) {
	say(s.Out, "A client now writes rows to whichever node accepts them.")
	began := time.Now()
	err := s.await(ctx, "the cluster to take writes and be ready for a failover", func(ctx context.Context) error {
		if time.Since(began) < warmUp || len(writes.acks()) == 0 {
			return errors.New("no write was acknowledged")
		}
		return old.readyToFail(ctx, s.Synchronous)
	})
	if err != nil {
		return nil, err
	}

	say(s.Out, "\nKilling %s, the primary, as if its host had lost power.", old.name)
	if err := old.crash(); err != nil {
		return nil, fmt.Errorf("kill %s: %w", old.name, err)
	}
	var last, first ack
	err = s.await(ctx, "another node to take writes", func(context.Context) (err error) {
		last, first, err = handover(writes.acks(), old)
		return err
	})
	if err != nil {
		return nil, err
	}
	say(s.Out, "  %s took over. Outage: %.2f s without writes.", first.by.name, first.at.Sub(last.at).Seconds())
	return first.by, nil
}

func (s story) rejoin(ctx context.Context, old *node) error {
	say(s.Out, "\nStarting %s again.", old.name)
	if err := old.start(); err != nil {
		return err
	}
	if err := s.await(ctx, old.name+" to rejoin as a standby", old.streaming); err != nil {
		return err
	}
	say(s.Out, "  %s rejoined by itself, as a standby.", old.name)
	return nil
}

// audit compares what the client was told with what the servers hold.
func (s story) audit(ctx context.Context, acks []ack, old, successor *node) error {
	if _, _, err := handover(acks, old); err != nil {
		return err
	}
	var lost int
	err := s.await(ctx, "all three nodes to hold the same rows", func(ctx context.Context) error {
		rows, err := commonRows(ctx, s.nodes)
		lost = countLost(acks, rows)
		return err
	})
	if err != nil {
		return err
	}
	say(s.Out, "\nAcknowledged rows lost: %d of %d. All three nodes hold the same rows.", lost, len(acks))
	switch {
	case lost > 0 && s.Synchronous:
		return fmt.Errorf("%s lacks %d acknowledged rows, which synchronous_mode must prevent; please report this with the logs above", successor.name, lost)
	case lost > 0:
		say(s.Out, "Asynchronous replication can lose the last commits; synchronous_mode = true prevents that.")
	}
	return s.await(ctx, "the cluster to be healthy", old.streaming)
}

// say prints a line of narration. A closed output must not stop the clean-up.
func say(out io.Writer, format string, args ...any) {
	_, _ = fmt.Fprintf(out, format+"\n", args...)
}

// indent sets quoted output apart from the narration.
func indent(text string) string {
	return "  " + strings.ReplaceAll(strings.TrimRight(text, "\n"), "\n", "\n  ")
}
