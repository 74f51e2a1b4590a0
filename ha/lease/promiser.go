package lease

import "time"

// Record is what a member keeps on disk about its promises.
type Record struct {
	Epoch uint64        `json:"epoch"`
	TTL   time.Duration `json:"ttl"`
}

// Promiser is a member's side of the lease.
type Promiser struct {
	stored Record  // only this epoch is ever acked
	until  Instant // when the promises to it run out
	seen   uint64
}

// NewPromiser resumes from the record on disk. The last ack may have left just
// before the restart, so it assumes a full promise from now.
func NewPromiser(stored Record, now Instant) *Promiser {
	return &Promiser{stored: stored, until: now.Add(stored.TTL), seen: stored.Epoch}
}

// See notes that an epoch exists. No lower one is acked from here on.
func (p *Promiser) See(epoch uint64) { p.seen = max(p.seen, epoch) }

// Receive answers a beat. It returns an ack to send, if any, and a record to
// store, if any. After storing it, call Stored and present the beat again.
func (p *Promiser) Receive(beat Beat, now Instant) (*Ack, *Record) {
	p.See(beat.Epoch)
	wanted := &Record{Epoch: beat.Epoch, TTL: beat.TTL}
	switch {
	case beat.Epoch < p.seen:
		return nil, nil
	case beat.Epoch > p.stored.Epoch:
		if now < p.until && beat.Released != p.stored.Epoch {
			return nil, nil
		}
		return nil, wanted
	case beat.TTL <= p.stored.TTL:
		wanted = nil
	}
	// A longer ttl is granted only once stored. Until then the old one still
	// is, so that a slow disk here costs the holder nothing.
	ttl := min(beat.TTL, p.stored.TTL)
	p.until = max(p.until, now.Add(ttl))
	return &Ack{Token: beat.Token, TTL: ttl}, wanted
}

// Stored notes that a record from Receive is on disk.
func (p *Promiser) Stored(record Record) {
	if record.Epoch > p.stored.Epoch {
		p.until = 0 // Receive asked for it only with the old promises over or void
	}
	p.stored = record
}
