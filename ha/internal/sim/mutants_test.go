package sim

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var mutate = flag.Bool("mutate", false, "remove each safety rule in turn, and demand that a seed fails")

// edit replaces text that occurs once in a file of the product.
type edit struct{ file, old, new string }

const (
	promiser = "ha/lease/promiser.go"
	holder   = "ha/lease/holder.go"
	lock     = "raftfsm/lock.go"
)

// mutants removes each safety rule. Where two places keep one rule, it removes both.
var mutants = []struct {
	rule string
	// theme is that of the seeds to try.
	theme int
	edits []edit
}{
	{"a promise shuts other epochs out", leases, []edit{{promiser, "now < p.until && beat.Released != p.stored.Epoch", "false"}}},
	{"a release voids the promises to that epoch alone", leases, []edit{{promiser, "beat.Released != p.stored.Epoch", "beat.Released == 0"}}},
	{"a promise outlasts a restart", leases, []edit{{promiser, "until: now.Add(stored.TTL)", "until: now"}}},
	{"a promise never shrinks", leases, []edit{{promiser, "max(p.until, now.Add(ttl))", "now.Add(ttl)"}}},
	{"no lower epoch is acked", leases, []edit{{promiser, "case beat.Epoch < p.seen:", "case false:"}}},
	{"an epoch is stored before its first ack", leases, []edit{{promiser, "return nil, wanted", "p.Stored(*wanted); wanted = nil"}}},
	{"a longer ttl is stored before it is granted", leases, []edit{
		{promiser, "case beat.TTL <= p.stored.TTL:", "default:"}, {promiser, "min(beat.TTL, p.stored.TTL)", "beat.TTL"},
	}},
	{"the lease allows for clock rates", leases, []edit{{"ha/lease/lease.go", "ttl - ttl/10 - FenceTime", "ttl - FenceTime"}}},
	{"the lease allows for the time to fence", leases, []edit{{"ha/lease/lease.go", "ttl - ttl/10 - FenceTime", "ttl - ttl/10"}}},
	{"an ack counts from when its beat was sent", leases, []edit{{holder, "h.sent[serial%rememberedBeats].Add", "h.sent[h.serial%rememberedBeats].Add"}}},
	{"an ack counts only for its own epoch and process", leases, []edit{{holder, "ack.Token != h.token(serial) || ", ""}}},
	{"an epoch begins with a majority of the voters", leases, []edit{{holder, "acks >= h.Electorate.Majority()", "acks >= h.Electorate.Majority()-1"}}},
	{"a lease takes half the voters", leases, []edit{{holder, "(len(e.Voters)+1)/2", "max(len(e.Voters)/2, 1)"}}},
	{"the failsafe takes every data member", failsafe, []edit{{holder, "reachedBy(len(e.Data), e.Data)", "reachedBy(max(len(e.Data)-1, 1), e.Data)"}}},
	{"a lease takes the holder's own ack", failsafe, []edit{
		{holder, "!h.begun && h.acked(h.self)", "!h.begun"}, {holder, "return min(best, value(h.grants[h.self]))", "return best"},
	}},
	{"the electorate changes only with a lease under both", members, []edit{{holder, "if h.Next != nil {", "if false {"}}},
	{"only a data member of the electorate leads", failsafe, []edit{
		{lock, "case !slices.Contains(s.Lock.Electorate.Data, id):\n\t\treturn errNotAdmitted\n\tcase s.Forced(id):", "case s.Forced(id):"},
	}},
	{"only the process that took the lock begins its epoch", leases, []edit{{"ha/tenure.go", "lock.Process == d.Process && ", ""}}},
	{"a server is promoted only with a lease", leases, []edit{
		{"ha/lead.go", "case !d.leased():", "case !d.leased() && !d.Data.Standby:"},
	}},
	{"an epoch is released only once its server is down", leases, []edit{
		{"ha/tenure.go", "\tif r.mustStop || d.Lease.Tenure.Epoch", "\tif d.State.Lock.Epoch == r.epoch && d.State.Lock.Holder != \"\" {\n\t\td.propose(raftfsm.Release{Expect: d.expect()})\n\t}\n\tif r.mustStop || d.Lease.Tenure.Epoch"},
	}},
	{"a late command does nothing", leases, []edit{{"raftfsm/command.go", "e.Revision != c.Revision", "false"}}},
	{"a member is listed as unfenced before it is", pauses, []edit{{"ha/pause.go", "o.State.Paused && o.State.IsUnfenced(o.Self.ID)", "o.State.Paused"}}},
	{"nobody is promoted past an unfenced member", pauses, []edit{
		{lock, "!s.Paused && len(unfenced) > 0", "false && len(unfenced) > 0"}, {"ha/promote.go", " || d.awaitUnfencedPrimary()", " || d.State.Paused && d.awaitUnfencedPrimary()"},
	}},
	{"in pause the last primary must have stopped writing", pauses, []edit{{"ha/promote.go", " || d.awaitUnfencedPrimary()", ""}}},

	{"only a recorded synchronous standby is promoted", commitsWait, []edit{{lock, "s.Synchronous() && !slices.Contains(s.Sync.Standbys, id)", "false"}}},
	{"a standby is recorded only once it has caught up", commitsWait, []edit{{"ha/sync.go", "row.Flushed >= job.LSN", "row.Flushed >= 0"}}},
	{"a standby is recorded only once commits wait", commitsWait, []edit{{"ha/sync.go", "Checkpoint: !sync.Waits", "Checkpoint: false"}}},
	{"the record is weakened before the rule changes", commitsWait, []edit{
		{"raftfsm/sync.go", "c.Sync = from.weakened(rule)", "c.Sync = from.weakened(rule)\n\tc.Sync.Standbys, c.Sync.Count = from.Standbys, from.Count"},
	}},
	{"asynchronous mode clears the record", commitsWait, []edit{{"raftfsm/orders.go", "c.Sync = Sync{Required: c.Revision, Confirmed: true}", ""}}},
	{"a quorum promotion hears from enough standbys", quorums, []edit{{"ha/overlap.go", "s.Sync.Overlap() > 1", "false"}}},
	{"standbys stop receiving before their positions count", quorums, []edit{
		{"ha/overlap.go", "r.Detached && ", ""}, {"ha/follow.go", "primary.ID == d.Self.ID || d.detaching()", "primary.ID == d.Self.ID"},
	}},
	{"a switchover's successor has the last WAL", switchovers, []edit{
		{"ha/handover.go", " && candidate.Position.Reaches(d.Data.Position)", ""}, {lock, "!position.Reaches(handover.Position)", "false"},
	}},
	{"whoever leads after a switchover has the last WAL", switchovers, []edit{{lock, "!position.Reaches(handover.Position)", "false"}}},
	{"a successor that lost WAL with the power fetches it again", switchovers, []edit{
		{"raftfsm/primary.go", "return id == s.Primary.ID && s.Primary.Reserved != 0", "return false && s.Primary.Reserved != 0"},
	}},
	{"a handover is void once the old primary is back", switchovers, []edit{{lock, "t.From == c.Primary.ID || t.Writable", "t.Writable"}}},

	{"a new primary waits for pre_promote", switchovers, []edit{{"ha/promote.go", "\tcase d.awaitPrePromote():\n", ""}}},
	{"a pass of pre_promote counts for one epoch", switchovers, []edit{
		{"ha/veto.go", "p.epoch != d.tenure.Epoch || p.forced", "p.epoch == 0 || p.forced"}, {"ha/veto.go", "p.epoch != 0 && (", "p.epoch != 0 && !p.passed && ("},
	}},

	{"no timeline number is used twice", switchovers, []edit{
		{"ha/promote.go", "max(d.State.LastTimeline(), d.Data.Position.Timeline)", "d.Data.Position.Timeline"},
		{"raftfsm/primary.go", "max(c.LastTimeline(), p.History.Current())", "p.History.Current()"},
	}},
	{"no server is promoted while it aims for another timeline", switchovers, []edit{{"ha/promote.go", "case len(d.Data.Announced) > 0:", "case false:"}}},
	{"a fork is saved whole before a rewind", switchovers, []edit{{"ha/rejoin.go", "Fork: at}", "Fork: wal.Position{LSN: d.Data.Position.LSN}}"}}},
	{"a fork is rewound", switchovers, []edit{{"ha/rejoin.go", "d.Data.Position.Known() && !d.accepted(d.Data.Position)", "false"}}},
}

// overlay applies edits, and returns the file for the compiler's -overlay.
func overlay(t *testing.T, edits []edit) string {
	dir, replace := t.TempDir(), map[string]string{}
	for i, e := range edits {
		path, err := filepath.Abs(filepath.Join("../../..", e.file))
		if err != nil {
			t.Fatal(err)
		}
		from := path
		if edited, ok := replace[path]; ok {
			from = edited
		}
		source, err := os.ReadFile(from)
		if err != nil || strings.Count(string(source), e.old) != 1 {
			t.Fatalf("%s must hold %q exactly once (%v): keep the mutant in step with the code", e.file, e.old, err)
		}
		replace[path] = filepath.Join(dir, fmt.Sprint(i, ".go"))
		writeFile(t, replace[path], []byte(strings.Replace(string(source), e.old, e.new, 1)))
	}
	encoded, _ := json.Marshal(map[string]any{"Replace": replace})
	writeFile(t, filepath.Join(dir, "overlay.json"), encoded)
	return filepath.Join(dir, "overlay.json")
}

func writeFile(t *testing.T, path string, content []byte) {
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
}

// Without -mutate, this only checks that the edits still apply.
func TestEverySafetyRuleIsNeeded(t *testing.T) {
	caught := regexp.MustCompile(`seed \d+: after .*`)
	for _, m := range mutants {
		t.Run(m.rule, func(t *testing.T) {
			edited := overlay(t, m.edits)
			if !*mutate {
				return
			}
			output, _ := exec.Command("go", "test", "-overlay", edited, "-vet=off", "-count=1", "-timeout=0", "-run", "^TestSeeds$", ".",
				"-failures=1", fmt.Sprint("-seeds=", *seeds), fmt.Sprint("-first=", m.theme+len(themes)), fmt.Sprint("-step=", len(themes))).CombinedOutput()
			failure := caught.Find(output)
			if failure == nil {
				t.Fatalf("no seed fails without this rule:\n%s", output)
			}
			t.Logf("%.150s", failure)
		})
	}
}
