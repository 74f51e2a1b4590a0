package raftfsm

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"time"
)

// Command is a change to the State. Any command may arrive late or twice, so
// each is either harmless to repeat or carries an Expect.
type Command interface {
	// apply changes a shallow copy of the state: it replaces slices and maps,
	// and never writes into them.
	apply(c *change) error
}

// change is a State under construction.
type change struct {
	State
	at time.Time
}

// commands maps the names in the Raft log to their types. A name never changes.
var commands = map[string]Command{
	"found":          Found{},
	"add_member":     AddMember{},
	"update_member":  UpdateMember{},
	"mark_voter":     MarkVoter{},
	"begin_leave":    BeginLeave{},
	"remove_member":  RemoveMember{},
	"take_lock":      TakeLock{},
	"release":        Release{},
	"set_electorate": SetElectorate{},
	"promote":        Promote{},
	"serve":          Serve{},
	"progress":       Progress{},
	"require":        Require{},
	"confirm":        Confirm{},
	"set_pause":      SetPause{},
	"unfence":        Unfence{},
	"refence":        Refence{},
	"order_transfer": OrderTransfer{},
	"end_transfer":   EndTransfer{},
	"set_restarts":   SetRestarts{},
	"set_settings":   SetSettings{},
	"note_slot":      NoteSlot{},
	"note_jump":      NoteJump{},
	"refuse_slot":    RefuseSlot{},
	"resume_slot":    ResumeSlot{},
	"record":         Record{},
}

// ErrUnreadable means that an entry is of a newer format, or damaged. Skipping
// it would make this member's state differ from the others'.
var ErrUnreadable = errors.New("this version of pgha cannot read an entry of the Raft log; upgrade it")

// ErrConflict means that the revision moved on after the command was made.
var ErrConflict = errors.New("the cluster's state changed meanwhile")

// Expect makes a command a compare-and-set on the revision. Whoever sees a
// higher revision knows that such a command can no longer land.
type Expect struct {
	Revision uint64 `json:"revision"`
	// From is the member that proposes it.
	From string `json:"from"`
}

func (e Expect) raise(c *change) error {
	if e.Revision != c.Revision {
		return ErrConflict
	}
	c.Revision++
	return nil
}

func (e Expect) raiseAsHolder(c *change) error {
	if err := e.raise(c); err != nil {
		return err
	}
	if c.Lock.Holder == "" || c.Lock.Holder != e.From {
		return fmt.Errorf("%s does not hold the lock", c.Name(e.From))
	}
	return nil
}

func (e Expect) raiseAsPrimary(c *change) error {
	err := e.raiseAsHolder(c)
	if err == nil && c.Primary.ID != e.From {
		err = fmt.Errorf("%s is not the recorded primary", c.Name(e.From))
	}
	return err
}

type entry struct {
	Format int             `json:"format"`
	Kind   string          `json:"kind"`
	At     time.Time       `json:"at"`
	Body   json.RawMessage `json:"body"`
}

// Encode makes a Raft log entry of a command. at only labels events.
func Encode(command Command, at time.Time) ([]byte, error) {
	body, err := json.Marshal(command)
	if err != nil {
		return nil, err
	}
	for kind, example := range commands {
		if reflect.TypeOf(example) == reflect.TypeOf(command) {
			return json.Marshal(entry{Format, kind, at.UTC(), body})
		}
	}
	return nil, fmt.Errorf("%T is not a registered command", command)
}

// Decode is the reverse of Encode.
func Decode(data []byte) (Command, time.Time, error) {
	var e entry
	if json.Unmarshal(data, &e) != nil || e.Format != Format || commands[e.Kind] == nil {
		return nil, time.Time{}, ErrUnreadable
	}
	command := reflect.New(reflect.TypeOf(commands[e.Kind]))
	if json.Unmarshal(e.Body, command.Interface()) != nil {
		return nil, time.Time{}, ErrUnreadable
	}
	// JSON reads times that it cannot write, and a state with one could never be stored.
	if _, err := json.Marshal([]any{e.At, command.Interface()}); err != nil {
		return nil, time.Time{}, ErrUnreadable
	}
	return command.Elem().Interface().(Command), e.At, nil
}

// Apply returns the state after the command at a Raft index. A refused command
// changes nothing but the index.
func (s *State) Apply(index uint64, command Command, at time.Time) (*State, error) {
	c := change{*s, at}
	c.Index = index
	err := errors.New("the cluster has not been founded")
	if _, founding := command.(Found); founding || s.Cluster.ID != "" {
		err = command.apply(&c)
	}
	if err != nil {
		c.State = *s
		c.Index = index
	}
	return &c.State, err
}
