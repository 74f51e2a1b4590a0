package agent

import (
	"cmp"
	"context"
	"encoding/json"
	"reflect"
	"sync"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/guard"
	"github.com/pgha/pgha/postgres/wal"
)

// keeper runs both sides of the lease, apart from the loop: no query, disk
// write or log line ever delays a beat, or an ack of a stored epoch.
type keeper struct {
	m               *member
	beatNow, armNow signal

	mu       sync.Mutex
	promiser *lease.Promiser
	storing  bool
	heard    ha.Heard

	// holder is nil unless this member beats.
	holder *lease.Holder
	tenure ha.Tenure
	// guard is the one that this epoch began with. It is never armed on another.
	guard    *guard.Client
	position wal.Position
	// vouched is when the beats stop, unless the loop has decided again by then.
	vouched lease.Instant
}

func newKeeper(m *member) (*keeper, error) {
	var stored lease.Record
	if err := readVersioned(m.path(promiseFile), &stored); err != nil {
		return nil, err
	}
	return &keeper{m: m, beatNow: newSignal(), armNow: newSignal(), promiser: lease.NewPromiser(stored, now())}, nil
}

// hold starts, renews or with nil ends the beats.
func (k *keeper) hold(tenure *ha.Tenure, o ha.Observation) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if tenure == nil {
		k.holder = nil
		return
	}
	if k.holder == nil || k.holder.Epoch != tenure.Epoch {
		k.m.reach("Hold")
		resumed := o.Lease.Tenure.Epoch == tenure.Epoch
		k.holder, k.guard, k.position = lease.NewHolder(k.m.id, k.m.process, tenure.Terms, resumed), k.m.watch.guard(), wal.Position{}
		k.beatNow.send()
	}
	if !reflect.DeepEqual(k.tenure, *tenure) {
		k.tenure, k.holder.Terms = *tenure, tenure.Terms
		k.armNow.send()
	}
	if o.Server.Seen && o.Server.Primary && o.Data.Position != k.position {
		// Beat at once, so that what standbys know of the primary is never a beat older than it could be.
		k.position = o.Data.Position
		k.beatNow.send()
	}
	k.vouched = o.Now.Add(ha.ProbeTimeout(o.State.Settings))
}

func (k *keeper) observe(epoch uint64) (ha.Heard, *lease.Holder) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.promiser.See(epoch)
	if k.holder == nil {
		return k.heard, nil
	}
	return k.heard, k.holder.Clone()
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
func (k *keeper) beat() <-chan time.Time {
	k.mu.Lock()
	if k.holder == nil {
		k.mu.Unlock()
		return nil
	}
	due := time.After(k.holder.Interval())
	if now() > k.vouched {
		k.mu.Unlock()
		return due
	}
	beat := k.holder.Beat(now(), k.position)
	k.mu.Unlock()
	k.m.gossip.Send(kindBeat, beat)
	k.receiveBeat(k.m.id, beat)
	return due
}

func (k *keeper) receiveBeat(from string, beat lease.Beat) {
	k.mu.Lock()
	at := now()
	if h := &k.heard; beat.Epoch >= max(h.Epoch, k.m.store.State().Lock.Epoch) {
		*h = ha.Heard{Epoch: beat.Epoch, At: at, Until: at.Add(beat.TTL), Position: cmp.Or(beat.Position, h.Position)}
	}
	ack, record := k.promiser.Receive(beat, at)
	if record != nil && !k.storing {
		k.storing = true
		go k.store(*record, from, beat)
	}
	k.mu.Unlock()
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
	if k.storing = false; err == nil {
		k.promiser.Stored(record)
	}
	k.mu.Unlock()
	if err == nil {
		k.receiveBeat(from, beat)
	}
}

func (k *keeper) receiveAck(from string, ack lease.Ack) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.holder != nil {
		before := k.holder.Deadline()
		if k.holder.Receive(from, ack); k.holder.Deadline() != before {
			k.armNow.send()
		}
	}
}

// arm passes the deadline to the guard, with the tenure that it was worked out under.
func (k *keeper) arm() {
	k.mu.Lock()
	if k.holder == nil || k.guard == nil {
		k.mu.Unlock()
		return
	}
	client, tenure, deadline := k.guard, k.tenure, k.holder.Deadline()
	k.mu.Unlock()
	note, err := json.Marshal(guardNote{k.m.id, tenure})
	if err != nil || deadline <= now() {
		return
	}
	if tenure.Unfenced {
		deadline = lease.Instant(guard.Unfenced)
	}
	before, _ := client.Status()
	// A refusal shows in the guard's status, which is all that the loop goes by.
	if client.Arm(tenure.Epoch, time.Duration(deadline), note) == nil && string(before.Note) != string(note) {
		k.m.wakeup.send()
	}
}

// guardNote is what the guard keeps for the next agent.
type guardNote struct {
	Node   string    `json:"node"`
	Tenure ha.Tenure `json:"tenure"`
}
