package chaos

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pgha/pgha/integration/internal/lab"
)

// judge accounts for every commit that was acknowledged in the round.
func (r *run) judge(round []*fault) {
	acks := r.load.AcksAfter(r.judged)
	r.load.CheckOneWriter()
	missing := r.missingOnceReplicated(acks)
	lost := map[lab.Ack]bool{}
	for _, ack := range missing {
		lost[ack] = true
	}
	r.judged += len(acks)
	r.kept = append(r.kept, slices.DeleteFunc(slices.Clone(acks), func(ack lab.Ack) bool { return lost[ack] })...)
	events := r.newEvents()
	r.tally.add(acks, len(lost), events)

	// A busy machine can add a failover of its own to a planned change.
	undisturbed := events["failover"] == 0 && !slices.ContainsFunc(round, func(f *fault) bool { return !f.planned })
	for _, command := range r.commands {
		if result := command.Wait(); result.Code != 0 && undisturbed && len(round) == 1 {
			r.t.Errorf("in a healthy cluster: %s", result)
		}
	}
	r.commands = nil

	saved := r.takeForks()
	switch {
	case len(lost) == 0:
	case r.mode.synchronous() || undisturbed:
		r.t.Errorf("%d acknowledged commits are lost, first %+v", len(lost), missing[0])
	default:
		r.logf("%d acknowledged commits are lost", len(lost))
		for ack := range lost {
			if !saved[commit{ack.Timeline, ack.XID}] {
				r.t.Fatalf("a lost commit is in no saved fork: %+v", ack)
			}
		}
	}
}

// missingOnceReplicated returns the acks whose rows every copy lacks, when
// every copy has the others. No later round may lose those in any mode.
func (r *run) missingOnceReplicated(acks []lab.Ack) (missing []lab.Ack) {
	// A busy machine may cause one more failover meanwhile.
	r.c.Eventually("every copy has the same acknowledged rows", func() error {
		for _, n := range r.c.Nodes {
			if n.Witness {
				continue
			}
			lacks, err := r.load.Lacks(n, acks)
			if err != nil {
				return err
			}
			if n != r.c.Nodes[0] && !slices.Equal(lacks, missing) {
				return fmt.Errorf("%s lacks %d, and %s %d", n, len(lacks), r.c.Nodes[0], len(missing))
			}
			missing = lacks
		}
		return nil
	})
	return missing
}

// newEvents counts, by kind, the events since the last call.
func (r *run) newEvents() map[string]int {
	counts := map[string]int{}
	for _, event := range r.primary.AllEvents() {
		if !r.events[event] {
			r.events[event] = true
			counts[event.Kind]++
			r.logf("event at %s: %s", event.Time.Format("15:04:05.000"), event.Message)
		}
	}
	return counts
}

// A commit is known by its timeline too: both sides of a fork use the same ids.
type commit struct {
	timeline int
	xid      uint64
}

var (
	dumpCommand  = regexp.MustCompile(`\S+/pg_waldump [^;]*--timeline=(\d+) [^;\n]*`)
	commitRecord = regexp.MustCompile(`tx: +(\d+), .* desc: COMMIT`)
)

// takeForks reads the saved forks as their README says to. Then it removes all
// that was set aside, which keeps the disks from growing.
func (r *run) takeForks() map[commit]bool {
	commits := map[commit]bool{}
	for _, n := range r.c.Nodes {
		forks, _ := filepath.Glob(filepath.Join(n.StateDir, "forks", "timeline*[0-9A-F]"))
		for _, fork := range forks {
			for _, command := range dumpCommand.FindAllStringSubmatch(n.ReadFile(filepath.Join(fork, "README")), -1) {
				timeline, _ := strconv.Atoi(command[1])
				dump := n.Run(lab.Command{Args: strings.Fields(command[0])}).Succeeds()
				for _, record := range commitRecord.FindAllStringSubmatch(dump.Stdout, -1) {
					xid, _ := strconv.ParseUint(record[1], 10, 64)
					commits[commit{timeline, xid}] = true
				}
			}
		}
		asides, _ := filepath.Glob(n.DataDir + ".aside-*")
		for _, dir := range append(forks, asides...) {
			n.Remove(dir)
		}
	}
	return commits
}
