package ha

import "fmt"

// assessFailover answers "what if the primary died now?", or with none "what now?".
func (d *decision) assessFailover(serving bool) Failover {
	lock := d.State.Lock
	dying := ""
	if serving {
		dying = lock.Holder
	}
	survivors := d.reachableVoters(dying)
	f := d.field(dying)
	holder, holderAnswers := d.reachable(lock.Holder)
	switch {
	case !serving && holderAnswers && d.own.Hears && holder.Unfit != "" && holder.State == StateStopped:
		return Failover{Reason: d.State.Name(lock.Holder) + " has the lock, and " + holder.Unfit + d.override(serving, "mend that, or ")}
	case !serving && holderAnswers && d.own.Hears:
		return Failover{Reason: d.State.Name(lock.Holder) + " has the lock, and does not take writes yet"}
	case !d.quorum():
		return Failover{Reason: errNoQuorum.Error() + ". If they are lost for good, see `pgha recover --dry-run`"}
	case d.State.Paused:
		return Failover{Reason: "the cluster is paused" + d.override(serving, "run `pgha resume`, or ")}
	case len(f.eligible) == 0:
		return Failover{Reason: f.whyNone() + d.override(serving, "bring "+d.State.Name(d.State.Primary.ID)+" back, or ")}
	case survivors < lock.Electorate.Majority():
		return Failover{Reason: fmt.Sprintf("a failover takes %d of the %d voters, and only %d would be left",
			lock.Electorate.Majority(), len(lock.Electorate.Voters), survivors)}
	}
	best := f.eligible[0]
	failover := Failover{Ready: true, Candidate: &best.Name}
	switch {
	case best.ID == d.State.Primary.ID:
		failover.Reason = best.Name + " was the last primary"
	case !d.State.Synchronous():
		failover.BytesAtRisk, failover.Reason = d.lagOf(best.Report), "replication is asynchronous"
	case d.needsOverlap(best.ID):
		failover.Reason = "enough quorum standbys answer to have every commit"
	default:
		failover.Reason = best.Name + " is the synchronous standby"
	}
	return failover
}

// override words the way out of having no primary: promoting whoever has the most WAL.
func (d *decision) override(serving bool, alternative string) string {
	var best contact
	for _, m := range d.State.Members {
		if r, ok := d.reachable(m.ID); ok && !m.Witness && r.Unfit == "" && r.Position.Compare(best.Position) > 0 {
			best = contact{m, r}
		}
	}
	if serving || best.ID == "" {
		return ""
	}
	return fmt.Sprintf(". To go on, %saccept losing commits with `pgha failover --candidate %s --force`", alternative, best.Name)
}

func (d *decision) lagOf(r Report) int64 {
	if _, live := d.livePrimary(); live {
		return r.Lag
	}
	return d.lag(r.Position, d.lastKnownPosition())
}
