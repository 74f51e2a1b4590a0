package config

import "cmp"

const defaultAPIPort = 8008

// API is the [api] table.
type API struct {
	Listen string // host:port
}

func (a *API) keys(parser[string]) []key {
	return []key{bind("api.listen", &a.Listen, asBindAddress)}
}

func (n *Node) completeAPI() error {
	n.API.Listen = withPort(cmp.Or(n.API.Listen, n.Host()), defaultAPIPort)
	return nil
}
