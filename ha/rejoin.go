package ha

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// rebuildRest is the time between two attempts to clone or to rewind.
const rebuildRest = 10 * time.Second

func (o *Observation) rebuilding() bool { return o.Jobs[JobClone].Running || o.Jobs[JobRewind].Running }

func (o *Observation) ownData() bool { return o.Data.SystemID == o.State.Cluster.SystemID }

// foreign is true if the data directory holds another database.
func (o *Observation) foreign() bool { return o.Data.SystemID != "" && !o.ownData() }

func (o *Observation) cloneIsDue() bool {
	return o.Work.Stage == StageFilling || o.Work.Stage == StageNew && o.Data.Empty
}

// dataProblem says why the data directory must not be started, and whether
// pgha may mend that unasked.
func (d *decision) dataProblem() (problem string, mendable bool) {
	switch stage := d.Work.Stage; {
	case d.cloneIsDue():
		return "it has no copy of the data yet", true
	case stage == StageRewinding:
		return "a rewind was interrupted", true
	case stage == StageRecovered:
		return "it has forked", true
	case d.Data.Empty:
		// Empty is not new: a volume may be missing.
		return "the data directory is empty, perhaps not mounted", false
	case d.Data.SystemID == "":
		return "the data directory cannot be read (" + d.Server.Problem + ")", false
	}
	if err := Foreign(d.State, d.Self.Name, d.Data); err != nil {
		return err.Error(), false
	}
	return "", false
}

// Foreign says why no rewind could make some data a copy of the cluster's, if so.
func Foreign(s *raftfsm.State, name string, data facts.Data) error {
	if data.SystemID != s.Cluster.SystemID {
		return fmt.Errorf("the data is another cluster's: its system identifier is %s, not %s", data.SystemID, s.Cluster.SystemID)
	}
	timeline := data.Position.Timeline
	if _, ok := data.History.Divergence(s.Primary.History); !ok && data.Position.Known() {
		return fmt.Errorf("the data's timeline %d is not the cluster's timeline of that number", timeline)
	}
	// Two writers on one timeline leave no mark of where they parted.
	if data.RanAsPrimary && s.Primary.History.Has(timeline) && slices.ContainsFunc(s.Timelines, func(t raftfsm.Timeline) bool {
		return t.ID == timeline && t.Member != name
	}) {
		return errors.New("the data ran as a primary, without the lease, on another member's timeline")
	}
	return nil
}

// fork returns where this member's WAL leaves the cluster's history, if it does.
func (d *decision) fork() (wal.Position, bool) {
	at, _ := d.Data.History.Divergence(d.State.Primary.History)
	return at, d.Data.Position.Known() && !d.accepted(d.Data.Position)
}

// repair clones or rewinds the data where needed, and reports whether it is
// unfit to run. Data is only ever replaced from a primary that is serving.
func (d *decision) repair() bool {
	primary, live := d.livePrimary()
	problem, mendable := d.dataProblem()
	_, forked := d.fork()
	switch {
	case d.Request == RequestReinit:
		d.clone(primary, live)
	case d.upgradedUnseen():
		d.say("runs another database as a primary: run `pgha pause` and `pgha resume` to make it the cluster's, or stop it")
	case problem != "" && !mendable:
		d.say("%s: mend that, or run `pgha reinit %s` to set it aside and clone", problem, d.Self.Name)
	case d.State.Paused && d.Request == "" && !d.cloneIsDue():
		if problem != "" {
			d.say("%s, which waits for `pgha resume`", problem)
		}
		return problem != ""
	case d.Work.Stage == StageRecovered:
		d.rewind(primary, live)
	case problem != "":
		d.clone(primary, live)
	case forked && (live || !d.Server.Up && !d.State.Settings.UsePgRewind && d.Data.Position.Timeline < d.sharedTimeline()):
		d.rewind(primary, live)
	default:
		return false
	}
	return true
}

func (d *decision) clone(primary contact, live bool) {
	job, source := d.Jobs[JobClone], d.cloneSource(primary)
	// A backup may lack commits that the record of synchronous standbys says this member has.
	commands := len(d.Restores) > 0 && !slices.Contains(d.State.Sync.Standbys, d.Self.ID) && d.State.Primary.ID != d.Self.ID
	alone := commands && d.cloneIsDue() && slices.ContainsFunc(d.Restores, func(r config.Restore) bool { return !r.NeedsSource() })
	switch {
	case !live && (!alone || !d.waited("source", d.ttl())):
		d.say("waits for a primary to clone from")
	case !d.released():
	case !d.stop(false):
		d.say("stops PostgreSQL to clone")
	case live && d.State.Settings.UseSlots && (primary.SlotsReady < d.member().Joined || source.SlotsReady < d.member().Joined && !d.waited("source's slot", d.ttl())):
		d.say("waits for a replication slot on %s", source.Name)
	case live && d.awaitsCloneSource():
	case d.Request != RequestReinit && !d.idle(JobClone, rebuildRest):
		d.say("the clone failed, and will be tried again: %s", job.Err)
	case !live:
		d.say("restores a backup, with no primary to clone from")
		d.oweStart()
		d.do(Clone{Commands: true})
	default:
		d.say("clones from %s", source.Name)
		d.oweStart()
		d.do(Clone{*d.setupFor(source.Node), commands})
	}
}

// cloneSource spares the primary if a standby is tagged clonefrom, unless the last attempt has failed.
func (d *decision) cloneSource(primary contact) contact {
	for _, c := range d.others() {
		if c.Tags.CloneFrom && c.State == StateStreaming && c.Position.Timeline == primary.Position.Timeline && !c.Stopping && d.Jobs[JobClone].Err == "" {
			return c
		}
	}
	return primary
}

// awaitsCloneSource gives a member that has just joined the time to hear from those tagged clonefrom.
func (d *decision) awaitsCloneSource() bool {
	return slices.ContainsFunc(d.State.Members, func(m raftfsm.Member) bool {
		_, reachable := d.reachable(m.ID)
		return m.Tags.CloneFrom && !reachable
	}) && !d.waited("clonefrom", d.ttl())
}

// CheckBackup says why a restored backup, whose recovery begins at start, could never follow the cluster.
func CheckBackup(s *raftfsm.State, systemID string, start wal.Position) error {
	switch {
	case systemID != s.Cluster.SystemID:
		return fmt.Errorf("restored another database: its system identifier is %s, not %s", systemID, s.Cluster.SystemID)
	case !s.Primary.History.Contains(start):
		return fmt.Errorf("restored a backup from %s, which the cluster has abandoned", start)
	}
	return nil
}

func (d *decision) rewind(primary contact, live bool) {
	at, forked := d.fork()
	job, name := d.Jobs[JobRewind], d.Self.Name
	asked := d.Request == RequestRewind
	switch {
	// No clean shutdown: its restartpoint might remove WAL that must be saved.
	case !d.stop(true):
		d.say("has forked, and stops PostgreSQL")
	case !d.State.Settings.UsePgRewind && !asked:
		d.say("forked at %s and stays stopped, as use_pg_rewind is off: run `pgha rewind %s` or `pgha reinit %s`", at, name, name)
	case !live:
		d.say("has forked, and waits for a primary to rewind to")
	case d.Work.Stage == StageRecovered && (!forked || at.Compare(d.Work.End) > 0):
		// Its crash recovery wrote WAL where the history now holds another's.
		d.say("cannot be rewound, as the history changed during its rewind: run `pgha reinit %s`", name)
	case primary.Checkpoint.Timeline != primary.Position.Timeline:
		d.say("forked at %s, and waits for a checkpoint on %s", at, primary.Name)
	case asked || d.idle(JobRewind, rebuildRest):
		d.say("forked at %s, and rewinds to %s", at, primary.Name)
		d.oweStart()
		d.do(Rewind{From: primary.Node, Fork: at})
	default:
		d.say("has forked and stays stopped: %s; mend that and run `pgha rewind %s`, or `pgha reinit %s`", job.Err, name, name)
	}
}

// CheckRequest says whether this member has anything to do for a request, or
// why it refuses.
func CheckRequest(o Observation, own Report, request Request) (needed bool, err error) {
	d := &decision{Observation: o, own: own}
	_, live := d.livePrimary()
	_, forked := d.fork()
	problem, _ := d.dataProblem()
	name := d.Self.Name
	switch {
	case d.Self.Witness:
		return false, fmt.Errorf("%s is a witness, and has no data", name)
	case request == RequestRestart && d.rebuilding():
		return false, fmt.Errorf("%s is being rebuilt, and starts by itself when that is done", name)
	case request == RequestRestart && d.writable() && !own.Serving && d.State.Paused:
		return false, fmt.Errorf("%s is a primary without the lock, and a restart would demote it", name)
	case request == RequestRestart && problem != "":
		return false, fmt.Errorf("%s cannot start, since %s: see `pgha status`", name, problem)
	case request == RequestRestart:
		return true, nil
	case request == RequestRewind && (d.Jobs[JobRewind].Running || d.Work.Stage == StageRecovered):
	case request == RequestRewind && problem != "":
		return false, fmt.Errorf("a rewind does not help, since %s: run `pgha reinit %s`", problem, name)
	case request == RequestRewind && !forked:
		return false, nil
	case d.State.Primary.ID == d.Self.ID || d.State.Lock.Holder == d.Self.ID:
		return false, fmt.Errorf("%s is the primary: its data is what the others copy", name)
	}
	if !live {
		return false, errors.New("there is no primary to copy from, so this data may be the best there is: see `pgha status`")
	}
	return true, nil
}
