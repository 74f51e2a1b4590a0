package ha

import (
	"encoding/json"
	"reflect"
	"testing"

	"github.com/pgha/pgha/raftfsm"
)

// No report may crash a member, swell its own report past a packet, or let it
// write while it still hears the holder.
func FuzzReport(f *testing.F) {
	for _, r := range []Report{
		{Index: 10, Applied: 10, Epoch: 1, Hears: true, State: StateStreaming, Position: at(1, tip), Checkpoint: at(1, 0), SlotsReady: 10},
		{Index: 11, Epoch: 2, Serving: true, State: StateRunning, Position: at(2, ^tip), Oldest: tip + 1, Rule: 3, Followers: []string{"n2", "nobody"}},
		{Epoch: 1, Detached: true, Retiring: true, Stopping: true, Lag: -1, Beat: at(9, 0), Unfit: "is unwell", FellBack: "x", Pending: []Pending{{}}, Warnings: []string{""}},
	} {
		encoded, _ := json.Marshal(r)
		for setting := range uint8(32) {
			f.Add(encoded, setting)
		}
	}
	f.Fuzz(func(t *testing.T, message []byte, setting uint8) {
		var report Report
		if json.Unmarshal(message, &report) != nil {
			return
		}
		bit := func(n int) bool { return setting>>n&1 == 1 }
		self, sender, died := "n2", "n3", bit(1) && !bit(0)
		if bit(0) {
			self = "n1"
		} else if bit(2) {
			sender = "n1"
		}
		s := newScene(t, self)
		s.State.Paused = bit(3)
		if bit(4) {
			s.State.Settings.SynchronousMode = "quorum"
		}
		if died {
			s.primaryDies()
		}
		s.peer(sender, func(r *Report) { *r = report })
		for range 3 {
			s.pass(ttl / 2)
			plan, _ := Decide(s.Observation, s.memory)
			if again, _ := Decide(s.Observation, s.memory); !reflect.DeepEqual(plan, again) {
				t.Fatalf("the same observation gave %+v and %+v", plan, again)
			}
			own, err := json.Marshal(s.plan.Report)
			s.check("its own report fits a packet", err == nil && len(own) < 32<<10)
			status := Assess(s.Observation, s.plan.Report)
			_, err = json.Marshal(status)
			s.check("the status lists every member", err == nil && len(status.Members) == len(s.State.Members))
			for _, action := range s.plan.Actions {
				switch a := action.(type) {
				case Promote:
					s.check("no promotion without a lease", false)
				case Start:
					s.check("no writable start without a lease", !a.Writable || self == "n1")
				case Propose:
					_, takes := a.Command.(raftfsm.TakeLock)
					s.check("the lock of a holder that is heard is left alone", !takes || died)
				}
			}
		}
	})
}
