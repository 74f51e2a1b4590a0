package config

// Proxy is the [proxy] table. Each field is host:port, or empty.
type Proxy struct {
	Primary  string
	Replicas string
}

func (p *Proxy) keys() []key {
	return []key{
		bind("proxy.primary", &p.Primary, optional(asBindAddressWithPort)),
		bind("proxy.replicas", &p.Replicas, optional(asBindAddressWithPort)),
	}
}

func (n *Node) completeProxy() error { return nil }
