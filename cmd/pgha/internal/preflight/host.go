package preflight

import (
	"cmp"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/agent"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres/guard"
	"github.com/pgha/pgha/transport/vip"
)

func (c *check) kernel() {
	var name unix.Utsname
	var major, minor int
	_ = unix.Uname(&name) // it fails only on a bad pointer
	release := unix.ByteSliceToString(name.Release[:])
	_, err := fmt.Sscanf(release, "%d.%d", &major, &minor)
	if err == nil && (major < 5 || major == 5 && minor < 3) {
		err = fmt.Errorf("the guard cannot watch a server that it did not start on Linux %s: upgrade to 5.3 or later", release)
	}
	c.add("kernel", "Linux "+release, err)
}

func (c *check) hooks() {
	for _, name := range config.HookNames {
		if hook, set := c.node.Hooks[name]; set {
			c.add("hooks."+string(name), hook.Command[0], agent.CheckHook(hook))
		}
	}
}

func (c *check) cloneCommands() {
	for _, command := range c.node.Clone {
		c.add("clone.commands", command[0], agent.CheckHook(config.Hook{Command: command}))
	}
}

func (c *check) virtualIP() {
	v := c.node.VIP
	if v.Address == "" {
		return
	}
	c.add("virtual IP", v.Address+" on "+v.Interface, usableVIP(v))
	err := vip.Permitted()
	granted := c.services.own["AmbientCapabilities"]
	if strings.Contains(granted, "cap_net_admin") && strings.Contains(granted, "cap_net_raw") {
		err = nil
	}
	c.add("capabilities", "CAP_NET_ADMIN and CAP_NET_RAW", err)
}

func usableVIP(v config.VIP) error {
	address, err := vip.New(v.Address, v.Interface)
	if err != nil {
		return err
	}
	sight, err := address.Look()
	return cmp.Or(err, sight.Foreign, address.Usable())
}

func (c *check) watchdog() {
	w := c.node.Watchdog
	if w.Mode == config.WatchdogOff {
		return
	}
	ttl := c.node.Bootstrap.TTL
	if c.state != nil {
		ttl = c.state.Settings.TTL
	}
	err := guard.CheckDevice(w.Device)
	if err == nil && lease.WatchdogTimeout(ttl) == 0 {
		err = fmt.Errorf("no timeout fits a ttl of %s: raise that to 1.5 s or more", ttl)
	}
	if err != nil && w.Mode == config.WatchdogAutomatic {
		err = warning{err}
	}
	c.add("watchdog", w.Device+" can be written", err)
}
