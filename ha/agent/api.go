package agent

import "context"

func (a *agent) openAPI(context.Context) error { return nil }
