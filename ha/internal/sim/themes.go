package sim

import (
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
)

// trouble is a fault, or an operator's command.
type trouble struct {
	name    string
	fault   func(h *host, lasts time.Duration)
	command func(a *agent, o ha.Observation, about *host) error
}

var troubles = []trouble{
	{"power-loss", powerLoss, nil},
	{"two-lose-power", twoLosePower, nil},
	{"blackout", blackout, nil},
	{"agent-killed", killAgent, nil},
	{"agent-restarted", restartAgent, nil},
	{"agent-stopped", stopAgent, nil},
	{"guard-killed", func(h *host, _ time.Duration) { h.killGuard() }, nil},
	{"server-crash", crashServer, nil},
	{"server-stopped", stopServer, nil},
	{"cut-off", isolate, nil},
	{"split", split, nil},
	{"cut-from-some", cutFromSome, nil},
	{"link-cut", cutLink, nil},
	{"replication-cut", cutReplication, nil},
	{"storm", storm, nil},
	{"disk-hung", hangDisk, nil},
	{"disk-slow", slowDisk, nil},
	{"disk-full", fillDisk, nil},
	{"frozen", freeze, nil},
	{"clock", changeClock, nil},
	{"usurped", usurp, nil},

	{"switchover", nil, switchover},
	{"failover", nil, failover},
	{"cancel", nil, cancel},
	{"pause", nil, pause},
	{"lease-settings", nil, changeLease},
	{"sync-settings", nil, changeReplication},
	{"join", nil, join},
	{"leave", nil, leave},
	{"restart", nil, request(ha.RequestRestart)},
	{"reinit", nil, request(ha.RequestReinit)},
	{"orderly-stop", nil, stopInOrder},
	{"tags", nil, changeTags},
}

// theme aims seeds at one part of pgha. Each seed uses most of its theme's
// troubles and a few others, which reaches rare combinations sooner than using them all.
type theme struct {
	// In a layout, D runs PostgreSQL and w is a witness. Those after + join only on a command.
	layouts, troubles string
	modes             []config.SyncMode
}

// The themes take turns by seed.
const (
	anything = iota
	leases
	failsafe
	members
	pauses
	commitsWait
	quorums
	switchovers
)

var (
	anyMode = []config.SyncMode{config.SyncOff, config.SyncOn, config.SyncQuorum}
	async   = anyMode[:1]
)

var themes = []theme{
	anything:    {"DDD DDD DDD DDD+D DDw DD+w DDDD DDDww DDDDD", "power-loss cut-off", anyMode},
	leases:      {"DDD DDD DDw DDDD", "usurped usurped agent-restarted guard-killed storm link-cut cut-off lease-settings", async},
	failsafe:    {"DDwww DDwww+D DDDww DDww+D Dww+D", "usurped usurped split cut-from-some cut-from-some join leave", async},
	members:     {"DDD+DD DD+wD D+DD DDDww", "join join leave leave usurped cut-off split storm", anyMode},
	pauses:      {"DDD DDD DDw", "pause pause failover switchover cut-off agent-killed restart server-crash", anyMode},
	commitsWait: {"DDD DDD DDDD DDDww", "replication-cut power-loss server-crash sync-settings tags disk-slow usurped reinit frozen", anyMode[1:]},
	quorums:     {"DDD DDDww DDDww DDDDD", "replication-cut replication-cut two-lose-power usurped link-cut disk-slow frozen", anyMode[2:]},
	switchovers: {"DDD DDD DDDww", "switchover switchover replication-cut power-loss two-lose-power blackout disk-slow usurped orderly-stop", async},
}
