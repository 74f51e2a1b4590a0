package agent

import (
	"context"
	"encoding/json"
	"sync"
	"time"

	"github.com/pgha/pgha/ha"
	rules "github.com/pgha/pgha/ha/internal/keeper"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/guard"
)

// keeper runs both sides of the lease, apart from the loop: no query, disk
// write or log line ever delays a beat, or an ack of a stored epoch.
type keeper struct {
	m               *member
	beatNow, armNow signal

	mu    sync.Mutex
	rules *rules.Keeper
	// guard is the one that this epoch began with. It is never armed on another.
	guard *guard.Client
}

func newKeeper(m *member) (*keeper, error) {
	var stored lease.Record
	if err := readVersioned(m.path(promiseFile), &stored); err != nil {
		return nil, err
	}
	return &keeper{m: m, beatNow: newSignal(), armNow: newSignal(), rules: rules.New(m.id, m.process, stored, now())}, nil
}

// hold starts, renews or with nil ends the beats.
func (k *keeper) hold(tenure *ha.Tenure, o ha.Observation) {
	k.mu.Lock()
	defer k.mu.Unlock()
	due := k.rules.Hold(tenure, &o)
	if due.Began {
		k.m.reach("Hold")
		k.guard = k.m.watch.guard()
	}
	if due.Beat {
		k.beatNow.send()
	}
	if due.Arm {
		k.armNow.send()
	}
}

func (k *keeper) observe(epoch uint64) (ha.Heard, *lease.Holder) {
	k.mu.Lock()
	defer k.mu.Unlock()
	heard, holder := k.rules.Observe(epoch)
	if holder != nil {
		holder = holder.Clone()
	}
	return heard, holder
}

func (k *keeper) run(ctx context.Context) {
	go func() {
		for {
			select {
			case <-k.armNow:
				k.arm()
			case <-ctx.Done():
				return
			}
		}
	}()
	var due <-chan time.Time
	for {
		select {
		case <-due:
		case <-k.beatNow:
		case <-ctx.Done():
			return
		}
		due = k.beat()
	}
}

// beat returns when the next one is due, or nil.
func (k *keeper) beat() (due <-chan time.Time) {
	k.mu.Lock()
	beat, next := k.rules.Beat(now())
	k.mu.Unlock()
	if next != 0 {
		due = time.After(next)
	}
	if beat != nil {
		k.m.gossip.Send(kindBeat, beat)
		k.receiveBeat(k.m.id, *beat)
	}
	return due
}

func (k *keeper) receiveBeat(from string, beat lease.Beat) {
	k.mu.Lock()
	ack, record := k.rules.ReceiveBeat(beat, k.m.store.State().Lock.Epoch, now())
	k.mu.Unlock()
	if record != nil {
		go k.store(*record, from, beat)
	}
	switch {
	case ack == nil:
	case from == k.m.id:
		k.receiveAck(from, *ack)
	default:
		k.m.gossip.Send(kindAck, ack, from)
	}
}

func (k *keeper) store(record lease.Record, from string, beat lease.Beat) {
	began := now()
	err := writeVersioned(k.m.path(promiseFile), record)
	k.m.jobs.finish("promise", began, err)
	k.mu.Lock()
	k.rules.Stored(record, err == nil)
	k.mu.Unlock()
	if err == nil {
		k.receiveBeat(from, beat)
	}
}

func (k *keeper) receiveAck(from string, ack lease.Ack) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.rules.ReceiveAck(from, ack) {
		k.armNow.send()
	}
}

// arm passes the deadline to the guard, with the tenure that it was worked out under.
func (k *keeper) arm() {
	k.mu.Lock()
	client := k.guard
	deadline, tenure, leased := k.rules.Deadline(now())
	k.mu.Unlock()
	note, err := json.Marshal(guardNote{k.m.id, tenure})
	if err != nil || !leased || client == nil {
		return
	}
	if tenure.Unfenced {
		deadline = lease.Instant(guard.Unfenced)
	}
	before, _ := client.Status()
	// A refusal shows in the guard's status, which is all that the loop goes by.
	if client.Arm(tenure.Epoch, time.Duration(deadline), note, k.m.watch.watchdog.wanted(tenure.TTL)) == nil && string(before.Note) != string(note) {
		k.m.wakeup.send()
	}
}

// guardNote is what the guard keeps for the next agent.
type guardNote struct {
	Node   string    `json:"node"`
	Tenure ha.Tenure `json:"tenure"`
}
