package main

import (
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/pgha/pgha/ha/agent"
)

// restAfterFailedStart keeps systemd, which must restart a crashed agent at
// once, from restarting a misconfigured one ten times a second.
const restAfterFailedStart = 2 * time.Second

// notifier keeps systemd informed, if that is what started the agent.
type notifier struct{ ready atomic.Bool }

func underSystemd() bool { return os.Getenv("NOTIFY_SOCKET") != "" }

// follow passes the agent's pulse on for as long as the process lives.
func (n *notifier) follow(pulse func() agent.Pulse) {
	if !underSystemd() {
		return
	}
	interval := time.Second
	limit, _ := daemon.SdWatchdogEnabled(false)
	if limit > 0 {
		interval = min(interval, limit/4)
	}
	for reason := ""; ; {
		var news []string
		p := pulse()
		if p.Ready && !n.ready.Swap(true) {
			news = append(news, daemon.SdNotifyReady)
		}
		if limit > 0 && !p.Stuck {
			news = append(news, daemon.SdNotifyWatchdog)
		}
		if p.Reason != reason {
			reason, news = p.Reason, append(news, statusLine(p.Reason))
		}
		notify(news...)
		if n.ready.Load() {
			time.Sleep(interval)
		} else {
			time.Sleep(10 * time.Millisecond)
		}
	}
}

// ended takes the error that the agent is about to exit with, if any.
func (n *notifier) ended(err error) {
	if err != nil && underSystemd() && !n.ready.Load() {
		notify(statusLine(err.Error()))
		time.Sleep(restAfterFailedStart)
	}
}

// statusLine is one line, since a second would be read as another message.
func statusLine(text string) string { return "STATUS=" + strings.Join(strings.Fields(text), " ") }

func notify(lines ...string) {
	if len(lines) > 0 {
		_, _ = daemon.SdNotify(false, strings.Join(lines, "\n")) // systemd acts on silence by itself
	}
}
