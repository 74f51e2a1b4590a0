package config

// Hooks is the [hooks] table.
type Hooks struct{}

func (h *Hooks) keys() []key { return nil }

func (n *Node) completeHooks() error { return nil }
