package agent

import "context"

func (a *agent) openProxy(context.Context) error { return nil }
