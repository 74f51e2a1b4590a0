package agent

import "github.com/pgha/pgha/ha"

// Pulse is what a service manager wants to know of the agent.
type Pulse struct {
	// Ready is true while it answers commands.
	Ready bool
	// Stuck is true once it has made no decision for as long as costs a primary its lease.
	// A restart any sooner would turn a disk that stalls into a failover.
	Stuck bool
	// Reason is its latest decision.
	Reason string
}

func (a *agent) pulse() Pulse {
	if m := a.member.Load(); m != nil {
		v := m.latest.Load()
		return Pulse{Ready: true, Stuck: now().Sub(v.Now) > ha.ProbeTimeout(v.State.Settings), Reason: v.report.Reason}
	}
	if a.record.isMember() {
		return Pulse{Reason: "starting"}
	}
	return Pulse{Ready: true, Reason: a.record.whyOutside().Error()}
}
