package ha

import (
	"fmt"
	"slices"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/lease"
)

// Hooks run beside the loop, so none can hold up the lease or a fence. Without
// a command for it, a hook adds no action and no wait.

// The lanes of the hooks.
const (
	JobCallback   JobKind = "callback"
	JobOnReload   JobKind = "on_reload"
	JobPrePromote JobKind = "pre_promote"
	JobBeforeStop JobKind = "before_stop"
)

// hooks is what this member has asked of its hooks.
type hooks struct {
	told       told
	prePromote prePromote
	veto       veto
	// beforeStop is the call for the run of the server that is to stop.
	beforeStop    call
	beforeStopRun int
}

// call is one run of a hook. The zero call is none.
type call struct {
	name  config.HookName
	lane  JobKind
	key   string
	began lease.Instant
}

// runHook goes before the plan's other actions, which may block on a disk.
func (d *decision) runHook(lane JobKind, name config.HookName, args, env []string) call {
	c := call{name, lane, fmt.Sprint(name, " ", d.Now), d.Now}
	d.plan.Actions = slices.Insert(d.plan.Actions, 0, Action(RunHook{Lane: lane, Name: name, Key: c.key, Args: args, Env: env}))
	return c
}

func (d *decision) running(c call) bool {
	job := d.Jobs[c.lane]
	return c.key != "" && (job.Key != c.key || job.Running)
}

func (d *decision) endHook(c *call) {
	if d.running(*c) {
		d.plan.Actions = slices.Insert(d.plan.Actions, 0, Action(EndHook{c.lane}))
	}
	*c = call{}
}

// awaitHook reports whether a call is still running, which then is the reason.
func (d *decision) awaitHook(c call) bool {
	if d.running(c) {
		d.awaited = c
	}
	return d.running(c)
}

// keepHooks follows every other decision.
func (d *decision) keepHooks() {
	d.callBack()
	d.endNeedlessPrePromote()
	d.endNeedlessBeforeStop()
	if d.own.Vetoed != "" {
		d.warn("%s %s", d.Self.Name, d.own.Vetoed)
	}
	// A command gives up on a reason that stands still for a minute.
	if c := d.awaited; c.key != "" {
		d.say("waits for its %s hook", c.name)
		if long := d.Now.Sub(c.began).Truncate(30 * time.Second); long > 0 {
			d.say("has waited %s for its %s hook", long, c.name)
		}
	}
}

// awaitBeforeStop holds back the planned stop of a server that has been
// running, and reports whether it does. It is the hook's timeout that ends the wait.
func (d *decision) awaitBeforeStop() bool {
	h := &d.hooks
	if !d.Hooks.Has(config.BeforeStop) || !d.Server.Up || d.Server.Stopping || d.runs.answered != d.Server.Run {
		return false
	}
	d.meansToStop = true
	if h.beforeStop.key == "" || h.beforeStopRun != d.Server.Run {
		h.beforeStop, h.beforeStopRun = d.runHook(JobBeforeStop, config.BeforeStop, nil, []string{"PGHA_ROLE=" + d.serverRole()}), d.Server.Run
	}
	return d.awaitHook(h.beforeStop)
}

// endNeedlessBeforeStop ends the call once the server goes down anyway, or the
// stop is called off. One decision that is busy with something else is not that.
func (d *decision) endNeedlessBeforeStop() {
	c := &d.hooks.beforeStop
	if c.key != "" && !d.meansToStop && (!d.Server.Up || d.Server.Stopping || d.waited("stop called off", time.Second)) {
		d.endHook(c)
	}
}
