package ha

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/raftfsm"
)

// The lost majority may have used epochs and timelines that no survivor has
// heard of, so a recovered cluster skips this many. Each skipped timeline costs
// a small file in every pg_wal.
const (
	skippedEpochs    = 1000
	skippedTimelines = 100
)

// Survivor is a member of the same cluster that has just answered a call.
type Survivor struct {
	ID, Name string
	Quorum   bool
	Report   Report
}

func survives(survivors []Survivor, id string) bool {
	return slices.ContainsFunc(survivors, func(s Survivor) bool { return s.ID == id })
}

// Recovery is the plan of `pgha recover`.
type Recovery struct {
	// Needed is false if there is nothing to recover.
	Needed  bool
	Message string
	// Unsettled means that the answer may well be another in a moment.
	Unsettled bool
	// Epoch and Timeline are the last that count as used.
	Epoch    uint64
	Timeline uint32
	// Loss is the part of Message about commits.
	Loss string
}

// PlanRecovery decides whether this node may replace its cluster with one of
// its own. own is empty if it cannot run as a member, its state being damaged.
func PlanRecovery(o Observation, own Report, answered []Survivor, force bool) (plan Recovery, err error) {
	d := &decision{Observation: o, own: own}
	survivors := d.survivors(answered)
	voters, present := d.State.Lock.Electorate, 0
	for _, id := range voters.Voters {
		if id == d.Self.ID && own.State != "" || survives(survivors, id) {
			present++
		}
	}
	majority := present >= voters.Majority()
	if d.quorum() && majority {
		return Recovery{Message: "the cluster has its quorum, so there is nothing to recover"}, nil
	}
	if err := d.stillAlive(survivors); err != nil {
		return Recovery{Unsettled: true}, err
	}
	if err := d.cannotRecover(); err != nil {
		return Recovery{Unsettled: !d.Self.Witness}, err
	}

	plan = Recovery{Needed: true, Unsettled: majority}
	plan.Epoch = max(d.State.Lock.Epoch, d.Heard.Epoch, d.Lease.Ended)
	plan.Timeline = slices.Max(append([]uint32{d.State.LastTimeline(), d.Data.Position.Timeline}, d.Data.Announced...))
	var risks []string
	if majority {
		risks = append(risks, "a majority of the voters answers, and may yet elect a primary")
	}
	for _, s := range survivors {
		plan.Epoch, plan.Timeline = max(plan.Epoch, s.Report.Epoch), max(plan.Timeline, s.Report.Position.Timeline)
		if p := s.Report.Position; d.ahead(s.Report) {
			risks = append(risks, fmt.Sprintf("%s has more WAL, up to %s, so run `pgha recover` there instead", s.Name, p))
		}
		if s.Report.Index > d.State.Index {
			plan.Unsettled = true // a member fetches it
			risks = append(risks, s.Name+" has a newer state of the cluster")
		}
	}
	if d.wentOnWithoutIt(survivors) {
		risks = append(risks, "the others went on, and "+d.Self.Name+" has missed changes to the cluster")
	}
	plan.Epoch, plan.Timeline = plan.Epoch+skippedEpochs, plan.Timeline+skippedTimelines

	proof, doubt := d.completeness(survivors)
	if doubt != "" {
		risks = append(risks, doubt)
	}
	plan.Loss = d.tellLoss(proof, risks)
	plan.Message = d.tellRecovery(plan, survivors)
	if len(risks) > 0 && !force {
		return Recovery{Unsettled: plan.Unsettled}, fmt.Errorf("%s.\nTo accept the loss, add --force", plan.Message)
	}
	return plan, nil
}

// wentOnWithoutIt goes by the last words of the members that are lost.
func (d *decision) wentOnWithoutIt(survivors []Survivor) bool {
	return d.Heard.Epoch > d.State.Lock.Epoch || slices.ContainsFunc(d.State.Members, func(m raftfsm.Member) bool {
		return d.Peers[m.ID].Index > d.State.Index && !survives(survivors, m.ID)
	})
}

// survivors adds the members that only gossip reaches.
func (d *decision) survivors(answered []Survivor) []Survivor {
	all := slices.Clone(answered)
	for _, m := range d.State.Members {
		r, ok := d.reachable(m.ID)
		if ok && m.ID != d.Self.ID && !survives(all, m.ID) {
			all = append(all, Survivor{ID: m.ID, Name: m.Name, Report: r})
		}
	}
	return all
}

// stillAlive refuses while the old cluster works anywhere within reach. This
// member may serve itself, as the primary of a pair does: it stops first.
func (d *decision) stillAlive(survivors []Survivor) error {
	for _, s := range survivors {
		switch {
		case s.Quorum:
			return fmt.Errorf("%s has a quorum, so the cluster is not lost: see `pgha status` there", s.Name)
		case s.Report.Serving:
			return fmt.Errorf("%s is the primary, and takes writes: if the majority is lost, run `pgha recover` there", s.Name)
		case s.Report.State == StateRunning && s.Report.Position.Known():
			return fmt.Errorf("%s runs as a primary: stop its PostgreSQL, or run `pgha recover` there", s.Name)
		}
	}
	if d.quorum() || d.Now < d.Heard.Until && d.State.Lock.Holder != d.Self.ID {
		return fmt.Errorf("%s still hears from the cluster: see `pgha status`", d.Self.Name)
	}
	return nil
}

func (d *decision) cannotRecover() error {
	problem, _ := d.dataProblem()
	switch {
	case d.Self.Witness:
		problem = "it is a witness"
	case d.Server.Unguarded != "":
		problem = d.Server.Unguarded
	case d.Raft.Problem != "" || d.Data.StateFull:
		// It would stop its server, and then fail to store the new cluster.
		return fmt.Errorf("%s cannot recover the cluster while %s: mend that first", d.Self.Name, cmp.Or(d.Raft.Problem, "the disk of state_dir is full"))
	case d.rebuilding():
		problem = "it is being rebuilt"
	case problem != "":
	case !d.Data.Position.Known() || !d.Data.Consistent:
		problem = "its copy is not consistent without WAL from elsewhere"
	default:
		return nil
	}
	return fmt.Errorf("%s cannot recover the cluster, since %s: run `pgha recover` on a member with usable data", d.Self.Name, problem)
}

// ahead is true of a member with WAL that this one lacks, unless that is known to be abandoned.
func (d *decision) ahead(r Report) bool {
	p, history := r.Position, d.State.Primary.History
	if end, ended := history.End(p.Timeline); ended {
		p.LSN = min(p.LSN, end)
	} else if p.Timeline < history.Current() {
		return false
	}
	return p.Compare(d.Data.Position) > 0 || p.Known() && !d.accepted(d.Data.Position)
}

// completeness gives the proof that this copy has every acknowledged commit,
// or else the doubt. A survivor that is not ahead vouches with its own role.
func (d *decision) completeness(survivors []Survivor) (proof, doubt string) {
	s := d.State
	copies := []string{d.Self.ID}
	for _, other := range survivors {
		if other.Report.Position.Known() && d.accepted(other.Report.Position) && !d.ahead(other.Report) {
			copies = append(copies, other.ID)
		}
	}
	recorded := slices.DeleteFunc(slices.Clone(s.Sync.Standbys), func(id string) bool { return !slices.Contains(copies, id) })
	writers := slices.DeleteFunc(slices.Clone(s.Unfenced), func(id string) bool { return slices.Contains(copies, id) })
	wasPrimary := slices.Contains(copies, s.Primary.ID)
	switch holder := s.Lock.Holder; {
	case !d.accepted(d.Data.Position):
		return "", d.Self.Name + " has forked from the cluster's history"
	case holder != "" && holder != s.Primary.ID && !slices.Contains(copies, holder):
		return "", s.Name(holder) + " had taken the lock, and may have become the primary"
	case len(writers) > 0:
		return "", s.Name(writers[0]) + " was unfenced by a pause, and may have taken writes"
	case wasPrimary && !d.Data.Position.Reaches(s.Primary.Position):
		return "", "the last primary has lost some of its WAL"
	case s.Primary.ID == d.Self.ID:
		return "it was the primary", ""
	case wasPrimary:
		return "it has all the WAL of " + s.Name(s.Primary.ID) + ", the last primary", ""
	case !s.Synchronous():
		return "", "replication is asynchronous"
	case s.Sync.Count == 0 || len(recorded) < s.Sync.Overlap():
		return "", d.Self.Name + " is not recorded as having every commit"
	case s.Sync.Overlap() == 1 && slices.Contains(recorded, d.Self.ID):
		return "it was the synchronous standby", ""
	}
	return "it has all the WAL of " + strings.Join(s.Names(recorded), " and ") + ", on which commits waited", ""
}

func (d *decision) tellLoss(proof string, risks []string) string {
	name, news := d.Self.Name, "before its agent last started"
	if d.Heard.At != 0 {
		news = d.Now.Sub(d.Heard.At).Round(time.Second).String() + " ago"
	}
	if len(risks) == 0 {
		return fmt.Sprintf("%s has every acknowledged commit, as %s, unless the others went on without it: it last heard a primary %s", name, proof, news)
	}
	lacks := ""
	if lag := d.lag(d.Data.Position, d.lastKnownPosition()); lag > 0 {
		lacks = fmt.Sprintf(" It lacks %s of the WAL that is known of.", config.FormatSize(lag))
	}
	return fmt.Sprintf("Commits may be lost: %s.%s %s has nothing past %s, and last heard a primary %s",
		strings.Join(risks, "; "), lacks, name, d.Data.Position, news)
}

// tellRecovery has one line for each fact.
func (d *decision) tellRecovery(plan Recovery, survivors []Survivor) string {
	lines := []string{
		fmt.Sprintf("%s will stop its PostgreSQL, and become the primary and only member of a new cluster, on timeline %d", d.Self.Name, plan.Timeline+1),
		plan.Loss,
	}
	var lost, alive []string
	for _, m := range d.State.Members {
		if survives(survivors, m.ID) {
			alive = append(alive, m.Name)
		} else if m.ID != d.Self.ID {
			lost = append(lost, m.Name)
		}
	}
	if len(lost) > 0 {
		lines = append(lines, "Dropped, and not answering as members: "+strings.Join(lost, ", ")+
			". Make sure that those hosts are really off: if they are only cut off, there will be two primaries")
	}
	if len(alive) > 0 {
		lines = append(lines, fmt.Sprintf("Dropped until you run `pgha join %s` there: %s", d.Self.Address, strings.Join(alive, ", ")))
	}
	if s := d.State; s.Paused || s.Transfer != (raftfsm.Transfer{}) || len(s.Restarts) > 0 {
		lines = append(lines, "Any pause ends, and what is scheduled is cancelled")
	}
	return strings.Join(lines, ".\n")
}
