package agent

import "context"

// proxies holds the proxy's ports, once they are open.
type proxies struct{}

func (a *agent) openProxy(context.Context) error { return nil }
