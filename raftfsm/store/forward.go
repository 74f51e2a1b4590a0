package store

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/pgha/pgha/raftfsm"
	"github.com/pgha/pgha/transport"
	"github.com/pgha/pgha/transport/rpc"
)

const (
	callTimeout = 2 * time.Second
	retryDelay  = 20 * time.Millisecond

	methodApply = "raft.apply"
	methodState = "raft.state"
)

// Refusal is the state's answer to a command that breaks a rule. No error
// from Propose proves that the command was not applied: even a refusal may
// answer the repeat of an attempt whose answer was lost. Only State tells.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// Is lets errors.Is find raftfsm.ErrConflict in a refusal that has crossed the network.
func (r Refusal) Is(target error) bool {
	return target == raftfsm.ErrConflict && string(r) == target.Error()
}

// ErrNoQuorum means that no Raft leader could be found to commit a command.
var ErrNoQuorum = errors.New("there is no quorum: more than half of the voters must be up and reach each other")

// Propose commits a command, through whichever member leads Raft. It tries
// until ctx ends, and returns once State shows the outcome.
func (s *Store) Propose(ctx context.Context, command raftfsm.Command) error {
	entry, err := raftfsm.Encode(command, time.Now())
	if err != nil {
		return err
	}
	for attempt := 0; ; attempt++ {
		result, err := s.submit(ctx, entry, attempt)
		if err == nil {
			s.view.offer(result.State)
			if err := s.view.reach(ctx, result.State.Index); err != nil {
				return fmt.Errorf("store the outcome: %w", err)
			}
			if result.Refusal != "" {
				return Refusal(result.Refusal)
			}
			return nil
		}
		select {
		case <-time.After(retryDelay):
		case <-ctx.Done():
			return ErrNoQuorum
		}
	}
}

func (s *Store) submit(ctx context.Context, entry []byte, attempt int) (outcome, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	state := s.State()
	_, leader := s.raft.LeaderWithID()
	target, ok := state.Member(string(leader))
	if ok {
		// A call to a dead leader would outlast the election of the next.
		go func() {
			defer cancel()
			for current := leader; current == leader && ctx.Err() == nil; _, current = s.raft.LeaderWithID() {
				time.Sleep(retryDelay)
			}
		}()
	} else if attempt%10 == 9 {
		// The leader may be unable to reach this member, whose address has changed.
		target = state.Members[attempt/10%len(state.Members)]
		time.AfterFunc(10*retryDelay, cancel)
	} else {
		return outcome{}, ErrNoQuorum
	}
	if target.ID == s.cfg.Self {
		return s.apply(ctx, entry, nil)
	}
	result, err := call[outcome](ctx, s, target, methodApply, entry)
	if err == nil && result.State == nil {
		err = errors.New("the Raft leader's answer is incomplete")
	}
	return result, err
}

func (s *Store) apply(ctx context.Context, entry []byte, _ func(string)) (outcome, error) {
	// An entry that this leader cannot read would stop its own FSM.
	if _, _, err := raftfsm.Decode(entry); err != nil {
		return outcome{}, err
	}
	future := s.raft.Apply(entry, callTimeout)
	if err := wait(ctx, future); err != nil {
		return outcome{}, err
	}
	result, ok := future.Response().(outcome)
	if !ok {
		return outcome{}, raftfsm.ErrUnreadable
	}
	return result, nil
}

// Fetch asks a peer for its state, in the background. Raft would bring the same
// state, but only with the leader's next message, and not at all without one.
// failed hears of an error.
func (s *Store) Fetch(from raftfsm.Member, failed func(error)) {
	if _, busy := s.fetching.LoadOrStore(from.ID, true); busy {
		return
	}
	go func() {
		defer s.fetching.Delete(from.ID)
		ctx, cancel := context.WithTimeout(s.ctx, callTimeout)
		defer cancel()
		state, err := call[*raftfsm.State](ctx, s, from, methodState, nil)
		if err != nil {
			failed(err)
		}
		s.view.offer(state)
	}()
}

// Methods are the calls that the peer serves to other members.
func (s *Store) Methods() rpc.Methods {
	return rpc.Methods{
		methodApply: rpc.Handle(s.apply),
		methodState: rpc.Handle(func(context.Context, any, func(string)) (*raftfsm.State, error) { return s.State(), nil }),
	}
}

func call[Result any](ctx context.Context, s *Store, to raftfsm.Member, method string, body any) (Result, error) {
	name := func(m raftfsm.Member) string { return m.ID + "@" + s.address(m) }
	dial := func(ctx context.Context) (net.Conn, error) {
		s.calls.Retain(func(peer string) bool {
			return slices.ContainsFunc(s.State().Members, func(m raftfsm.Member) bool { return name(m) == peer })
		})
		return s.cfg.Port.Dial(ctx, s.address(to), to.ID, transport.Calls)
	}
	return rpc.Repeatable[Result](ctx, &s.calls, name(to), dial, method, body)
}
