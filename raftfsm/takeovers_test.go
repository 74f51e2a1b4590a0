package raftfsm

import (
	"testing"
	"time"
)

func TestTakeoversAreCountedOnceAndOutliveARecovery(t *testing.T) {
	equal(t, "at first", after(t, serving).Takeovers, Takeovers{Primary: "node-a"})
	switched := Takeovers{Primary: "node-b", Switchovers: Tally{1, time.Second}}
	s := after(t, promoted+1)
	equal(t, "after a switchover", s.Takeovers, switched)

	serve := func(takeover *Takeover) Serve {
		return Serve{Expect: Expect{s.Revision, "b"}, History: second, Position: at(2, 600), Takeover: takeover}
	}
	s = apply(t, s, serve(&Takeover{}))
	equal(t, "told twice in an epoch", s.Takeovers, switched)

	s = apply(t, s, TakeLock{Expect: Expect{s.Revision, "b"}, Position: at(2, 600)})
	equal(t, "a new epoch alone", apply(t, s, serve(nil)).Takeovers, switched)
	s = apply(t, s, serve(&Takeover{Outage: time.Minute}))
	switched.Failovers = Tally{1, time.Minute}
	equal(t, "after a failover", s.Takeovers, switched)
	equal(t, "after a recovery", s.Refound(Refounding{Survivor: node("b")}, noon).Takeovers, switched)
}
