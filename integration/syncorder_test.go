package integration

import (
	"errors"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

// haltTTL is a lease that outlasts a look at a halted primary.
const haltTTL = 15 * time.Second

// hangUpWithTags has the agent read new tags, without waiting for the effect.
func hangUpWithTags(n *lab.Node, tags lab.Table) {
	n.SetTags(tags)
	n.Signal(syscall.SIGHUP, n.AgentPID())
}

// advanceTo lets a halted agent run up to a later step.
func advanceTo(n *lab.Node, step string) {
	n.HaltBefore(step)
	n.Continue()
	n.WaitHalted()
}

func TestSynchronousStandbyIsRequiredForAsLongAsItIsRecorded(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{TTL: haltTTL, Settings: synchronous()})
	n1, n2, n3 := trio(c)

	n1.HaltBefore("Configure")
	hangUpWithTags(n2, lab.Table{"nosync": true})
	n1.WaitHalted()
	waitRecorded(n3, syncStandby, "")
	waitRequired(n1, "n2")

	advanceTo(n1, "Confirm")
	waitRequired(n1, "n3")
	expect(t, "recorded standbys", withRole(n3.Status(), syncStandby), "")

	n1.Continue()
	waitSet(n1, syncStandby, "n3")
}

func TestQuorumStandbyIsRecordedForAsLongAsItCanConfirm(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{TTL: haltTTL, Settings: lab.Table{"synchronous_mode": "quorum"}})
	n1, n2, n3 := trio(c)
	waitSet(n1, quorumStandby, "n2 n3")

	n1.HaltBefore("Confirm")
	hangUpWithTags(n3, lab.Table{"nosync": true})
	n1.WaitHalted()
	waitRequired(n1, "n2")
	expect(t, "recorded standbys", withRole(n2.Status(), quorumStandby), "n2 n3")
	n1.Continue()
	waitSet(n1, quorumStandby, "n2")

	n1.HaltBefore("Configure")
	hangUpWithTags(n3, nil)
	n1.WaitHalted()
	waitRecorded(n2, quorumStandby, "n2 n3")
	waitRequired(n1, "n2")
	n1.Continue()
	waitSet(n1, quorumStandby, "n2 n3")
}

func TestStandbyIsRecordedOnlyOnceCommitsWaitAndItHasTheEarlierOnes(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1})
	n1, n2, _ := trio(c)
	createNotes(n1)
	unrecorded := func() error {
		if withRole(n1.Status(), syncStandby) != "" {
			return errors.New("it is")
		}
		return nil
	}

	// Backends begin to wait only when the checkpointer has seen the list.
	checkpointer, err := strconv.Atoi(n1.SQL("SELECT pid FROM pg_stat_activity WHERE backend_type = 'checkpointer'"))
	must(t, err)
	n1.Signal(syscall.SIGSTOP, checkpointer)
	set(n1, "synchronous_mode=on", "--no-wait")
	waitRequired(n1, "n2")
	c.Throughout(lab.DefaultTTL, "n2 is not recorded while commits do not wait", unrecorded)

	c.BlockPort(lab.PostgresPort, n2)
	addNote(n1, "early")
	n1.Signal(syscall.SIGCONT, checkpointer)
	c.Throughout(lab.DefaultTTL, "n2 is not recorded while it lacks a commit", unrecorded)

	c.Heal()
	waitSet(n1, syncStandby, "n2")
	n1.PowerOff()
	c.WaitPrimary(n2)
	expect(t, "notes", notes(n2), "early shared")
}

func TestSynchronousStandbyIsReleasedBeforeItIsRestartedOrStopped(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{TTL: haltTTL, Settings: synchronous()})
	n1, n2, n3 := trio(c)
	load := c.StartLoad(n1)
	// Until PostgreSQL has the new list, the standby must go on confirming commits.
	confirmsUntilReleased := func(standby *lab.Node, postmaster int) {
		n1.WaitHalted()
		load.WaitWrites(n1)
		expect(t, "postmaster of "+standby.Name, standby.PostmasterPID(), postmaster)
		n1.Continue()
		standby.WaitGone(postmaster)
	}

	postmaster := n2.PostmasterPID()
	n1.HaltBefore("Configure")
	restart := n2.BeginPgha("restart", "--yes")
	confirmsUntilReleased(n2, postmaster)
	restart.Wait().Succeeds()
	c.WaitHealthy()
	waitSet(n1, syncStandby, "n3")

	postmaster = n3.PostmasterPID()
	n1.HaltBefore("Configure")
	n3.Signal(syscall.SIGTERM, n3.AgentPID())
	confirmsUntilReleased(n3, postmaster)
	expect(t, "exit status of the agent", n3.WaitAgentExit(), 0)
	waitSet(n1, syncStandby, "n2")

	load.Finish(n1, n2)
	load.CheckNoDrops(n1)
}
