package ha

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/lease"
)

const (
	// A primary that crashes this often in crashWindow gives up.
	maxCrashes  = 3
	crashWindow = 5 * time.Minute
	// stopTimeout is how long a fast shutdown may take before it is made immediate.
	stopTimeout = 30 * time.Second
)

// runs is what the server's starts and ends add up to.
type runs struct {
	// answered is the last run that answered a query, and counted the last one seen to crash.
	answered, counted int
	// tried is when the last start that has been counted began.
	tried lease.Instant
	// failures counts the starts in a row that came to nothing.
	failures int
	failure  string
	failedAt lease.Instant
	// limited is true if the last run showed that the next might have too low a limit.
	limited bool
	// fallback is the version of the settings that the server would not start
	// with, while it is given the last good ones instead.
	fallback      uint64
	fallbackCause string
	// crashes holds when the server crashed under this member's lease.
	crashes []lease.Instant
}

func (d *decision) countRuns() {
	r, server, start := &d.runs, d.Server, d.Jobs[JobStart]
	fail := func(why string) {
		r.failures, r.failure, r.failedAt = r.failures+1, why, d.Now
		// The settings may not be to blame, so the two take turns.
		if r.fallback != 0 {
			r.fallback = 0
		} else if server.CanFallBack {
			r.fallback, r.fallbackCause = d.State.SettingsVersion, why
		}
	}
	if r.fallback != d.State.SettingsVersion {
		r.fallback = 0
	}
	if server.Up && server.Run != d.owed.run {
		d.owed.start = false
	}
	if server.Up && server.Adopted {
		r.answered = server.Run // it did start, even if a dead guard has left it on its way down
	}
	if start.Err != "" && start.Began != r.tried {
		r.tried = start.Began
		fail(start.Err)
	}
	switch {
	case server.Up && server.Seen && server.Answers:
		r.answered, r.failures = server.Run, 0
		r.limited = len(server.Pending) > 0 || d.belowPrimary() != ""
	case server.Up || server.Crash == "" || server.Run == r.counted || !server.Seen:
	case server.Run != r.answered && start.Began != 0:
		r.counted = server.Run
		fail(server.Crash)
	default:
		r.counted = server.Run
		d.do(Note{"crash", fmt.Sprintf("PostgreSQL on %s %s", d.Self.Name, server.Crash)})
		if d.holding() {
			r.crashes = append(slices.Clone(r.crashes[max(0, len(r.crashes)-maxCrashes+1):]), d.Now)
		}
	}
}

func (d *decision) crashesOften() bool {
	return len(d.runs.crashes) == maxCrashes && d.Now.Sub(d.runs.crashes[0]) < crashWindow
}

// start starts the server, after a rest that grows while starts fail.
func (d *decision) start(writable bool) {
	r := d.runs
	if r.failures > 0 {
		d.say("PostgreSQL does not start: %s", r.failure)
		if !d.passed(r.failedAt.Add(time.Duration(min(r.failures, 10)) * 500 * time.Millisecond)) {
			return
		}
	}
	// The check takes five runs of the server's binary, so it needs a suspicion.
	suspect := r.failures > 0 || d.Server.CanFallBack || d.runs.limited
	d.do(Start{Writable: writable, OwnTimeline: d.takeover.pinned, CheckLimits: suspect && !writable})
}

// stop stops the server, and reports whether it is down. A fast shutdown is a planned one.
func (d *decision) stop(immediate bool) bool {
	return (immediate || !d.awaitBeforeStop()) && d.stopNow(immediate)
}

// stopNow is stop without before_stop.
func (d *decision) stopNow(immediate bool) bool {
	if !d.Server.Up {
		return true
	}
	d.plan.Eager = true
	immediate = immediate || d.waited("stop", stopTimeout)
	if immediate || !d.Server.Stopping {
		d.do(Stop{Immediate: immediate})
	}
	return false
}

// writable is true if the server takes writes, or is on its way to.
func (d *decision) writable() bool {
	if !d.Server.Up || !d.Server.Seen {
		return false
	}
	return d.Server.Answers && d.Server.Primary || !d.Data.Standby
}

// stopRogueWriter stops a server that is writable without the lease. Another
// cluster's server is not pgha's to stop.
func (d *decision) stopRogueWriter() bool {
	if !d.writable() || d.foreign() || d.handsOff() {
		return false
	}
	d.say("stopping PostgreSQL: it is writable without the lease")
	d.stop(true)
	return true
}

// ProbeTimeout is how long the server or its storage may fail probes, and how
// long a Plan.Hold stays good.
func ProbeTimeout(s config.Settings) time.Duration { return max(s.PrimaryStartTimeout, s.TTL) }

// unwell says why the holder must give up, if it must.
func (d *decision) unwell() string {
	if d.yieldsToRoom() {
		return "its disk is full"
	}
	return d.failsProbes()
}

// failsProbes says why probes have been failing for too long, if they have.
func (d *decision) failsProbes() string {
	if d.rebuilding() || d.Now.Sub(d.Server.Well) < ProbeTimeout(d.State.Settings) {
		return ""
	}
	if d.Server.Problem != "" {
		return d.Server.Problem
	}
	return "its storage does not answer"
}

// unfit says why this member cannot be primary, whatever its position.
func (d *decision) unfit() string {
	problem, _ := d.dataProblem()
	switch {
	case d.Server.Unguarded != "":
		return "has no guard"
	case d.Server.NeedsWatchdog && d.Server.NoWatchdog != "":
		return "requires a watchdog, and has none"
	case d.Raft.Problem != "" || d.Data.StateFull:
		return cannotStore
	case d.rebuilding():
		return "is being rebuilt"
	case d.failsProbes() != "":
		return "fails its probes: " + d.failsProbes()
	case problem != "":
		return "has no usable data"
	case !d.Data.Position.Known():
		return "has not found the end of its WAL"
	case !d.Data.Consistent:
		return "has not recovered to a consistent state yet"
	case d.Server.Delayed && !d.Server.Primary && d.Self.Tags.ReplayDelay == 0:
		return "has a recovery_min_apply_delay: set tags.replay_delay instead"
	case d.lacksRoom():
		return "has no room on its disk"
	case d.runs.failures > 0:
		return "cannot start PostgreSQL"
	}
	return ""
}

// hasNamesake is true if a stranger streams from this server under a member's
// name. The synchronous list goes by names alone, in either case.
func (o *Observation) hasNamesake(id string) bool {
	return id != o.Self.ID && slices.ContainsFunc(o.Server.Strangers, func(name string) bool { return strings.EqualFold(name, o.State.Name(id)) })
}

func (d *decision) hostWarnings() []string {
	var warnings []string
	add := func(format string, args ...any) {
		warnings = append(warnings, clip(d.Self.Name+": "+fmt.Sprintf(format, args...)))
	}
	if d.Raft.Problem != "" {
		add("%s", d.Raft.Problem)
	}
	if d.Server.Up && d.Server.Adopted {
		add("pgha did not start this server, so the kernel fence is off until PostgreSQL restarts: run `pgha restart --rolling` when it suits")
	}
	if d.Server.NoRewind {
		add("it could not be rewound after a failover until PostgreSQL restarts with wal_log_hints: run `pgha restart --pending --rolling`")
	}
	for _, caution := range d.Data.Cautions {
		add("%s", caution)
	}
	if d.Server.NoWatchdog != "" {
		add("its watchdog does not work: %s", d.Server.NoWatchdog)
	}
	if d.Server.Seen && d.Server.Problem != "" {
		add("%s", d.Server.Problem)
	}
	for _, problem := range d.Server.Errors {
		add("PostgreSQL rejects %s", problem)
	}
	if err := d.Jobs[JobConfigure].Err; err != "" {
		add("cannot configure PostgreSQL: %s", err)
	}
	if data := d.Data; data.Free < data.Total/20 {
		add("less than 5%% of its disk is free")
	}
	if d.Data.StateFull {
		add("the disk of state_dir is full")
	}
	for _, m := range d.State.Members {
		if d.State.Synchronous() && d.own.Serving && d.hasNamesake(m.ID) {
			add("a replication client that is no member calls itself %s, and could confirm commits in that member's place: give it another application_name", m.Name)
		}
	}
	return warnings
}
