package ha

import (
	"slices"

	"github.com/pgha/pgha/config"
)

// The roles that hooks are given, in Patroni's words.
const (
	asPrimary = "primary"
	asReplica = "replica"
	// asDemoted is a primary that has lost the lease, and is no standby yet.
	asDemoted = "demoted"
)

// told is what the callbacks have last been told of the server. It is kept
// whether or not there are any, so that adding one replays nothing.
type told struct {
	// role is empty until this agent has seen the server.
	role string
	up   bool
	run  int
	// last is the last call of any callback but on_reload, and farewell is set if that tells of a stop.
	last     call
	farewell bool

	reloads  int
	settings uint64
}

func (d *decision) serverRole() string {
	if d.holding() && d.State.Lock.Served || d.writable() {
		return asPrimary
	}
	return asReplica
}

// callBack tells the callbacks what has changed. It may run twice in a decision.
func (d *decision) callBack() {
	t, server := &d.hooks.told, d.Server
	if t.role == "" && d.wasCutOffAsPrimary() {
		t.role, t.up = asPrimary, true
	}
	standby := server.Up && server.Seen && server.Answers && !server.Stopping && !server.Primary && !d.writable() && d.ownData()
	deposed := t.role == asPrimary && !d.holding()
	switch {
	case d.own.Serving:
		d.tellRunning(asPrimary)
	case standby && !d.stopping():
		d.tellRunning(asReplica)
	case deposed && t.up && d.handsOff() && server.Up && !server.Stopping && !d.stopping():
		d.tell(config.OnRoleChange, asDemoted) // in pause it runs on
	case deposed && !d.Hooks.Has(config.OnStop):
		// An address would otherwise stay here until the server is a standby, which may be never.
		d.tell(config.OnRoleChange, asDemoted)
		t.up, t.farewell = false, true
	// A fence does not wait for the server's processes, which a hung disk can keep for long.
	case t.up && (deposed || d.staysStopped()):
		d.tell(config.OnStop, t.role)
		t.up, t.farewell = false, d.Hooks.Has(config.OnStop)
	}
}

// wasCutOffAsPrimary is true if the last agent's primary lost its lease, or its
// host, with nobody there to tell the callbacks. In pause, one that still runs may claim the lock.
func (d *decision) wasCutOffAsPrimary() bool {
	if d.holding() || !d.Server.Seen || !d.ownData() || d.State.Lock.Epoch == 0 {
		return false
	}
	return d.writable() && !d.State.Paused || d.Data.RanAsPrimary && !d.Data.Standby && !d.Data.Clean
}

// staysStopped is true of a server that is down, and not just for a restart.
func (d *decision) staysStopped() bool {
	restarts := slices.ContainsFunc(d.plan.Actions, func(action Action) bool {
		_, start := action.(Start)
		_, accept := action.(Accept)
		return start || accept
	})
	server := d.Server
	return !server.Up && server.Unguarded == "" && (server.Crash != "" || d.own.Stopping || d.rebuilding() || server.Seen && !restarts)
}

// stopping is true if this plan stops the server.
func (d *decision) stopping() bool {
	return slices.ContainsFunc(d.plan.Actions, func(action Action) bool { _, stop := action.(Stop); return stop })
}

func (d *decision) tellRunning(role string) {
	t, server := &d.hooks.told, d.Server
	reloaded := t.reloads != d.Reloads || t.settings != server.Settings
	sameRun := t.up && t.run == server.Run
	switch {
	case t.role != "" && t.role != role:
		d.tell(config.OnRoleChange, role)
	case !t.up:
		d.tell(config.OnStart, role)
	case !sameRun:
		d.tell(config.OnRestart, role)
	}
	if reloaded && sameRun && d.Hooks.Has(config.OnReload) {
		d.runHook(JobOnReload, config.OnReload, d.callbackArgs(config.OnReload, role), nil)
	}
	t.up, t.run, t.farewell, t.reloads, t.settings = true, server.Run, false, d.Reloads, server.Settings
}

// tell takes the place of the callback that is running. One that was told
// "primary" ends with that role even if no other follows: it might yet take an address.
func (d *decision) tell(name config.HookName, role string) {
	t := &d.hooks.told
	switch {
	case d.Hooks.Has(name):
		t.last = d.runHook(JobCallback, name, d.callbackArgs(name, role), nil)
	case t.role == asPrimary && t.up && (role != asPrimary || name == config.OnStop):
		d.endHook(&t.last)
	}
	t.role = role
}

func (d *decision) callbackArgs(name config.HookName, role string) []string {
	return []string{string(name), role, d.State.Cluster.Name}
}

// awaitFarewell keeps an agent from exiting before the callbacks know that its server has stopped.
func (d *decision) awaitFarewell() bool {
	d.callBack()
	t := d.hooks.told
	return t.farewell && d.awaitHook(t.last)
}
