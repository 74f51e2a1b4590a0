package ha

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/raftfsm"
)

// owed is set when pgha has stopped or rebuilt the server on an order, and so
// starts it again even in pause.
type owed struct {
	start bool
	run   int
	// restartSince is when the restart that is being prepared was asked for.
	restartSince lease.Instant
}

func (d *decision) oweStart() { d.owed = owed{start: true, run: d.Server.Run} }

// restartOnRequest stops the server for `pgha restart`, and reports whether it
// is busy with that. A primary keeps its lease meanwhile.
func (d *decision) restartOnRequest() bool {
	if d.Request != RequestRestart {
		d.owed.restartSince = 0
		return false
	}
	if d.owed.restartSince == 0 {
		d.owed.restartSince = d.Now
	}
	switch {
	case !d.Server.Up:
		d.oweStart()
		d.runs.failures, d.runs.fallback = 0, 0
		d.do(Accept{})
	case d.holding() && !d.Server.Stopping && !d.checkpointed(d.owed.restartSince):
		d.say("makes a checkpoint, to restart PostgreSQL")
	case d.holding() || d.released():
		d.say("restarts PostgreSQL")
		d.stopPrimary("", true)
	}
	return true
}

// belowPrimary names a limit that the primary has raised above this standby's.
// Replay is then suspended until a restart.
func (d *decision) belowPrimary() string {
	for _, name := range slices.Sorted(maps.Keys(d.Server.Limits)) {
		if d.Server.Limits[name] < d.Data.Limits[name] {
			return name
		}
	}
	return ""
}

// runSchedule starts this member's scheduled restart when it is due.
func (d *decision) runSchedule() {
	for _, r := range d.State.Restarts {
		if r.Owner == d.Self.ID && !d.Wall.Before(r.At) && !d.State.Paused && !d.own.Stopping && d.quorum() && d.idle(JobSchedule, time.Second) {
			d.do(RunRestart{r})
		}
	}
}

// Pending is a parameter that waits for a restart.
type Pending struct {
	facts.Change
	// Limit is -1 or 1 if it lowers or raises max_connections or one of its kin.
	Limit int `json:"limit,omitempty"`
	// Held is true while the primary's value would keep a restart from lowering it.
	Held bool `json:"held,omitempty"`
}

func (d *decision) pending() []Pending {
	const most = 12 // a report travels in one packet
	var list []Pending
	for _, change := range d.Server.Pending {
		p := Pending{Change: facts.Change{Name: change.Name, From: shorten(change.From, 60), To: shorten(change.To, 60)}}
		if running, isLimit := d.Server.Limits[change.Name]; isLimit {
			to, _ := strconv.Atoi(change.To)
			p.Limit, p.Held = cmp.Compare(to, running), to < d.Data.Limits[change.Name]
		}
		list = append(list, p)
	}
	slices.SortStableFunc(list, func(a, b Pending) int { return compareBool(b.Limit != 0, a.Limit != 0) })
	return list[:min(len(list), most)]
}

// RestartStep restarts one member.
type RestartStep struct {
	Member raftfsm.Member
	// SwitchOver restarts a primary by handing its role over.
	SwitchOver bool
	// AfterPrimary must wait until the standby has replayed the primary's lower limits.
	AfterPrimary bool
}

// PlanRestart orders the restarts of the named members, or with none of all.
//
// A standby cannot run with lower limits than its primary, so they go up on the
// standbys first, and down on the primary first. A switchover would hand the
// role to a server with the higher limits, so then the primary restarts in place.
func PlanRestart(o Observation, own Report, names []string, pendingOnly, rolling bool) ([]RestartStep, error) {
	d := &decision{Observation: o, own: own}
	members, err := d.State.DataMembers(names)
	if err != nil {
		return nil, err
	}
	primary, live := d.livePrimary()
	var standbys []RestartStep
	withPrimary := false
	for _, m := range members {
		r, reachable := d.reachable(m.ID)
		switch {
		case !reachable:
			return nil, fmt.Errorf("%s is not reachable: bring it back, or name the members to restart", m.Name)
		case pendingOnly && len(r.Pending) == 0:
		case live && m.ID == primary.ID:
			withPrimary = true
		default:
			standbys = append(standbys, RestartStep{Member: m})
		}
	}
	if rolling && !live {
		return nil, errors.New("a rolling restart needs a primary: see `pgha status`")
	}
	if !withPrimary {
		return standbys, nil
	}
	moves := func(direction int) bool {
		return slices.ContainsFunc(primary.Pending, func(p Pending) bool { return p.Limit == direction })
	}
	if !moves(-1) {
		return append(standbys, RestartStep{Member: primary.Member, SwitchOver: rolling && !d.State.Paused && d.canHandOver()}), nil
	}
	var steps []RestartStep
	if moves(1) {
		steps = slices.Clone(standbys)
	}
	steps = append(steps, RestartStep{Member: primary.Member})
	for _, step := range standbys {
		steps = append(steps, RestartStep{Member: step.Member, AfterPrimary: true})
	}
	return steps, nil
}

// RestartPending says what a restarted server still waits for, or "" once it
// does its part again. It is an error if it is up on other settings than asked.
func RestartPending(o Observation, own Report) (string, error) {
	d := &decision{Observation: o, own: own}
	primary, live := d.livePrimary()
	switch {
	case own.FellBack != "":
		return "", fmt.Errorf("PostgreSQL does not start on the new settings (%s), and runs on its last good configuration", own.FellBack)
	case own.Serving || own.Delaying || own.State == StateWaiting && !live:
		return "", nil
	// Only once the primary sees it too can it stand in for the next to be restarted.
	case own.State == StateStreaming && (!live || own.Relayed || slices.Contains(primary.Followers, d.Self.ID)):
		return "", nil
	}
	return cmp.Or(own.Reason, "starting"), nil
}
