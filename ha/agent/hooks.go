package agent

import (
	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/agent/internal/script"
)

// CheckHook says why this user cannot run a hook.
func CheckHook(hook config.Hook) error { return script.Check(hook.Command[0]) }

// reloadedHooks are those of the last reload of the node file.
type reloadedHooks struct {
	config.Hooks
	reloads int
}

// currentHooks returns the hooks, and how often the node file has been reloaded.
func (a *agent) currentHooks() (config.Hooks, int) {
	if last := a.hooks.Load(); last != nil {
		return last.Hooks, last.reloads
	}
	return a.Node.Hooks, 0
}

func (a *agent) takeHooks(hooks config.Hooks) {
	_, reloads := a.currentHooks()
	a.hooks.Store(&reloadedHooks{hooks, reloads + 1})
}
