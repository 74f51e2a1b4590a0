package raftfsm

import (
	"encoding/json"
	"slices"
	"testing"
)

// Every member applies every entry, so one that crashes the FSM, or leaves a
// state that cannot be stored, would stop the whole cluster for good.
func FuzzEntry(f *testing.F) {
	story := slices.Concat(life[:serving], operations)
	for which, commands := range [][]Command{life, story} {
		for i, command := range commands {
			entry, _ := Encode(command, noon)
			f.Add(entry, uint8(2*i+which))
		}
	}
	for _, example := range commands {
		entry, _ := Encode(example, noon)
		f.Add(entry, uint8(2*serving))
	}
	f.Add([]byte(`{"format":1,"kind":"record","at":"2030-01-02T12:00:00+24:00","body":{"event":{"time":"2030-01-02T12:00:00+24:00","kind":"k"}}}`), uint8(2*serving))
	var states [2][]*State
	for which, commands := range [][]Command{life, story} {
		states[which] = []*State{{}}
		for i, command := range commands {
			next, err := states[which][i].Apply(uint64(i+1), command, noon)
			if err != nil {
				f.Fatal(err)
			}
			states[which] = append(states[which], next)
		}
	}

	f.Fuzz(func(t *testing.T, entry []byte, step uint8) {
		command, at, err := Decode(entry)
		if err != nil {
			return
		}
		s := states[step%2][int(step/2)%len(states[step%2])]
		_, _ = try(t, s, command)
		next, _ := s.Apply(s.Index+1, command, at)
		if next.Revision < s.Revision || next.Lock.Epoch < s.Lock.Epoch || next.LastTimeline() < s.LastTimeline() || len(s.Members) > 0 && len(next.Members) == 0 {
			t.Errorf("%s went back to %s", dump(t, s), dump(t, next))
		}
		if _, ok := next.Member(next.Lock.Holder); !ok && next.Lock.Holder != "" {
			t.Errorf("the holder is no member: %s", dump(t, next))
		}

		// A member that starts from a snapshot must come to the same state.
		var restored State
		if err := json.Unmarshal([]byte(dump(t, s)), &restored); err != nil {
			t.Fatal(err)
		}
		again, _ := restored.Apply(s.Index+1, command, at)
		equal(t, "from a snapshot", dump(t, again), dump(t, next))
		if err := json.Unmarshal([]byte(dump(t, next)), &State{}); err != nil {
			t.Errorf("the state cannot be read back: %v", err)
		}
	})
}
