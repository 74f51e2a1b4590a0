package ha

// What the permanent slots ask of a change of primary. skip.go has the last step.

// lackedSlots names those of the primary's permanent slots whose clients could not carry on at a standby.
func (d *decision) lackedSlots(standby Report) (names []string) {
	primary, _ := d.livePrimary()
	for _, wanted := range d.State.Settings.Slots {
		original, exists := primary.Slots[wanted.Name]
		if _, has := standby.Slots[wanted.Name]; exists && (!has || !wanted.Logical() && original.Restart != 0 && original.Restart < standby.Oldest) {
			names = append(names, wanted.Name)
		}
	}
	return names
}

// missingSlots counts the permanent slots that promoting a member would lose.
// The last primary has them, also while its server is down.
func (d *decision) missingSlots(c contact) (count int) {
	for _, name := range d.State.Slots.Made {
		if _, has := c.Slots[name]; !has && c.ID != d.State.Primary.ID {
			count++
		}
	}
	return count
}

// slotsToCutOff names the logical slots whose clients need not be waited for
// in a shutdown, since they can go on from the same place afterwards.
// It names idle ones too: a client may have come since the last probe.
func (d *decision) slotsToCutOff(candidate string) (names []string) {
	next, _ := d.reachable(candidate)
	for _, wanted := range d.State.Settings.Slots {
		_, copied := next.Slots[wanted.Name]
		if _, sound := d.sound(wanted); sound && wanted.Logical() && (copied || candidate == "" && !d.Stopping) {
			names = append(names, wanted.Name)
		}
	}
	return names
}

// restartsBeforePromotion is true while the holder restarts, once, for slots that would otherwise be lost.
func (d *decision) restartsBeforePromotion() bool {
	t := &d.takeover
	if t.unread == 0 && d.Server.Answers && d.Server.Problem == "" && len(d.unreadSlots()) > 0 {
		t.unread = d.Server.Run
	}
	return t.unread != 0 && t.unread == d.Server.Run
}
