package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/pgha/pgha/integration/internal/lab"
)

// hookScript notes each call in the file calls. The files veto and hang beside it change what it does then.
const hookScript = `#!/bin/sh
cd "${0%/*}"
if [ -e hang ]; then
	sleep 1000 &
	echo $! > "$PGHA_HOOK.pid"
fi
case $PGHA_HOOK in
pre_promote) echo "pre_promote $# $PGHA_OLD_PRIMARY $PGHA_OLD_PRIMARY_HOST clean=$PGHA_CLEAN_HANDOVER" ;;
before_stop) echo "before_stop $# $PGHA_ROLE" ;;
*) echo "$@" ;;
esac >> calls
wait
if [ -e veto ]; then
	echo "no power switch" >&2
	exit 7
fi
`

// hooked is a host whose hooks are hookScript.
type hooked struct {
	*lab.Node
	t *testing.T
	c *lab.Cluster
	// seen counts the calls that have been checked.
	seen int
}

func hookFile(n *lab.Node, name string) string {
	return filepath.Join(filepath.Dir(n.ConfigFile), name)
}

// await waits until the calls since the last check match.
func (h *hooked) await(want []string, match func(got []string) bool) {
	h.t.Helper()
	h.c.Eventually(fmt.Sprintf("the hooks of %s get %q", h, want), func() error {
		lines := strings.Split(h.ReadFile(hookFile(h.Node, "calls")), "\n")
		got := lines[h.seen : len(lines)-1]
		if !match(got) {
			return fmt.Errorf("they got %q", got)
		}
		h.seen += len(got)
		return nil
	})
}

// gets waits for just these calls. One that ends in " ?" may be ended by the next before it leaves its note.
func (h *hooked) gets(want ...string) {
	h.t.Helper()
	h.await(want, func(got []string) bool {
		for _, call := range want {
			call, optional := strings.CutSuffix(call, " ?")
			if len(got) > 0 && got[0] == call {
				got = got[1:]
			} else if !optional {
				return false
			}
		}
		return len(got) == 0
	})
}

// getsAmongOthers is for where the order of events is not fixed.
func (h *hooked) getsAmongOthers(call string) {
	h.t.Helper()
	h.await([]string{call}, func(got []string) bool { return slices.Contains(got, call) })
}

// hanging returns the child of a hook that has noted its call, and hangs.
func (h *hooked) hanging(hook string) int {
	h.t.Helper()
	pid, err := strconv.Atoi(strings.TrimSpace(h.ReadFile(hookFile(h.Node, hook+".pid"))))
	must(h.t, err)
	expect(h.t, hook+" hangs", slices.Contains(h.Processes(), pid), true)
	return pid
}

func TestHooksFollowTheServerCanVetoAndNeverDelayAFence(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{Nodes: 2, Witnesses: 1, Tables: func(n *lab.Node) map[string]lab.Table {
		n.WriteFile(hookFile(n, "calls"), "")
		n.WriteFile(hookFile(n, "hook"), hookScript)
		must(t, os.Chmod(hookFile(n, "hook"), 0o700))
		return map[string]lab.Table{"hooks": {
			"timeout": "15min", "on_start": "./hook", "on_stop": "./hook", "on_restart": "./hook 'two words'", "on_reload": "",
			"on_role_change": []string{hookFile(n, "hook")}, "pre_promote": "./hook", "before_stop": "./hook",
		}}
	}})
	n1, n2 := &hooked{Node: c.Nodes[0], t: t, c: c}, &hooked{Node: c.Nodes[1], t: t, c: c}
	n1.gets("on_start primary lab")
	n2.gets("on_start replica lab")
	load := c.StartLoad(n1.Node)

	n2.EditConfig(`on_reload = ""`, `on_reload = "./calls"`)
	n2.Pgha("config", "check").Exits(2, "ok    hooks.on_start", "FAIL  hooks.on_reload", "is not executable")
	n2.EditConfig("./calls", "./hook")
	reloaded := n2.Pgha("reload").Succeeds()
	expect(t, "a restart is asked for", strings.Contains(reloaded.Output(), "SIGUSR2"), false)
	n2.gets("on_reload replica lab")
	n1.Pgha("restart", "--yes").Succeeds()
	n1.gets("before_stop 0 primary", "two words on_restart primary lab")
	c.WaitHealthy()

	switchTo(n2.Node)
	n1.gets("before_stop 0 primary", "on_stop primary lab ?", "on_role_change replica lab")
	n2.gets("pre_promote 0 n1 "+n1.Addr+" clean=true", "on_role_change primary lab")
	expect(t, "primary", settle(c, load), n2.Node)

	// A veto sends the role back, with nothing lost.
	const cause = "its pre_promote hook exited with status 7 (no power switch)"
	n1.WriteFile(hookFile(n1.Node, "veto"), "")
	n2.Pgha("switchover", "--candidate", "n1", "--yes").Exits(1, cause, "The primary is n2")
	expect(t, "the event has the cause", strings.Contains(n2.WaitEvent("veto", n1.Node).Message, cause), true)
	expect(t, "primary", settle(c, load), n2.Node)
	n1.getsAmongOthers("pre_promote 0 n2 " + n2.Addr + " clean=true")
	n2.await([]string{"that it is the primary again"}, func(got []string) bool {
		return slices.Contains(got, "on_start primary lab") || slices.Contains(got, "on_role_change primary lab")
	})

	// A new agent tells of its running server, and the last one's hooks die with it.
	n2.WriteFile(hookFile(n2.Node, "hang"), "")
	n2.Pgha("reload").Succeeds()
	n2.getsAmongOthers("on_reload primary lab")
	onReload := n2.hanging("on_reload")
	n2.Signal(syscall.SIGUSR2, n2.AgentPID())
	n2.WaitGone(onReload)
	n2.getsAmongOthers("on_start primary lab")
	onStart := n2.hanging("on_start")
	c.WaitHealthy()

	// The lease is lost while a callback and before_stop hang, and the only successor vetoes at first.
	n2.Signal(syscall.SIGTERM, n2.AgentPID())
	n2.getsAmongOthers("before_stop 0 primary")
	beforeStop := n2.hanging("before_stop")
	load.WaitWrites(n2.Node)
	c.Partition(n2.Node)
	n1.getsAmongOthers("pre_promote 0 n2 " + n2.Addr + " clean=false")
	n1.WaitStatus("it shows the veto", func(s lab.Status) bool { return s.Primary == "" && s.Warns("n1", cause) })
	n1.Remove(hookFile(n1.Node, "veto"))
	load.WaitWrites(n1.Node)
	n1.getsAmongOthers("on_role_change primary lab")
	n2.gets("on_stop primary lab")
	n2.WaitGone(onStart)
	n2.WaitGone(beforeStop)

	// The agent exits only once on_stop has ended.
	waitReason(n2.Node, n2.Node, "for its on_stop hook")
	n2.Signal(syscall.SIGKILL, n2.hanging("on_stop"))
	expect(t, "exit status of the agent", n2.WaitAgentExit(), 0)
	load.Stop()
	load.CheckOneWriter()
}
