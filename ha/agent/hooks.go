package agent

import (
	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/agent/internal/script"
)

// CheckHook says why this user cannot run a hook.
func CheckHook(hook config.Hook) error { return script.Check(hook.Command[0]) }

// currentHooks returns the hooks, and how often the node file has been reloaded.
func (a *agent) currentHooks() (config.Hooks, int) { return a.Node.Hooks, 0 }
