package agent

import (
	"context"
	"errors"
	"fmt"

	"github.com/pgha/pgha/ha"
)

// keepPermanentSlots carries on after a failure, so that one slot does not hold up the others.
func (m *member) keepPermanentSlots(ctx context.Context, postmaster int, o ha.Observation, change ha.PermanentSlots) error {
	var failures []error
	attempt := func(name string, err error) {
		if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", name, err))
		}
	}
	for _, name := range change.Drop {
		attempt(name, m.server.DropIdleSlot(ctx, postmaster, name))
	}
	for name, to := range change.Advance {
		slot, _ := o.State.Settings.Slot(name)
		attempt(name, m.server.AdvanceSlot(ctx, postmaster, slot, to))
	}
	for _, name := range change.Copy {
		attempt(name, m.server.CopySlot(ctx, source(ha.Setup{Upstream: change.From}), name))
	}
	for _, slot := range change.Hold {
		attempt(slot.Name, m.server.HoldSlot(ctx, postmaster, slot))
	}
	for _, slot := range change.Create {
		attempt(slot.Name, m.server.CreateSlot(ctx, postmaster, slot))
	}
	return errors.Join(failures...)
}

func (m *member) occupy(ctx context.Context, postmaster int, change ha.Occupy) (err error) {
	for _, slot := range change.Slots {
		err = errors.Join(err, m.server.Occupy(ctx, postmaster, m.Occupant, slot))
	}
	for _, name := range change.Vacate {
		err = errors.Join(err, m.server.Vacate(ctx, postmaster, name))
	}
	return err
}

func (m *member) mendArchive(ctx context.Context, postmaster int, o ha.Observation, mend ha.MendArchive) error {
	queued, gap, err := m.server.MendArchive(ctx, postmaster, o.Data.History, mend.From)
	if err != nil {
		return err
	}
	switch {
	case gap != "":
		m.note("archive", fmt.Sprintf("the WAL archive lacks %s, and %s does not have it either: take a base backup now", gap, o.Self.Name))
	case mend.From == 0:
		m.note("archive", fmt.Sprintf("archiving was further behind than %s could keep WAL for, so the archive may have a gap: take a base backup now", o.Self.Name))
	case queued > 0:
		m.note("archive", fmt.Sprintf("%s archives %d files that the last primary had not", o.Self.Name, queued))
	}
	return m.server.DropIdleSlot(ctx, postmaster, mend.Slot)
}
