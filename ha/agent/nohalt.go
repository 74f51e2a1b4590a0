//go:build !halts

package agent

// reach marks a step at which tests may halt the agent; see halt.go.
func (*agent) reach(string) {}
