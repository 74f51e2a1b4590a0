package agent

import (
	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/agent/internal/script"
)

// CheckHook says why this user cannot run a hook.
func CheckHook(hook config.Hook) error { return script.Check(hook.Command[0]) }
