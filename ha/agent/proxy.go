package agent

import (
	"context"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/transport/proxy"
)

// routeInterval is how often the routes are made anew without a decision, since reports age.
const routeInterval = 250 * time.Millisecond

// proxies holds the proxy's ports, once they are open.
type proxies struct{ primary, replicas atomic.Pointer[proxy.Port] }

// counts has those of the open ports, by their keys in [proxy].
func (p *proxies) counts() map[string]proxy.Counts {
	counts := map[string]proxy.Counts{}
	for key, port := range map[string]*proxy.Port{"primary": p.primary.Load(), "replicas": p.replicas.Load()} {
		if port != nil {
			counts[key] = port.Counts()
		}
	}
	return counts
}

func (a *agent) openProxy(ctx context.Context) error {
	settings, ports := a.Node.Proxy, 2
	if settings.Primary == "" && settings.Replicas == "" {
		return nil
	} else if settings.Primary == "" || settings.Replicas == "" {
		ports = 1
	}
	room, err := proxy.Room(ports)
	switch {
	case err != nil:
		return err
	case room == 0:
		return fmt.Errorf("%w: the limit on open files leaves no room for [proxy]: raise it, as with LimitNOFILE=65536 in the service", ErrConfig)
	case room < settings.MaxClients:
		a.Log.Warn("the limit on open files lowers proxy.max_clients: raise it, as with LimitNOFILE in the service", "max_clients", room)
	}
	open := func(key, address string, into *atomic.Pointer[proxy.Port]) error {
		if address == "" {
			return nil
		}
		port, err := proxy.Listen(ctx, proxy.Config{
			Name: "pgha's proxy on " + a.Node.Name, Listen: address, Freebind: a.Node.OnVIP(address),
			Hold: settings.Hold, MaxClients: min(settings.MaxClients, room), SpreadTLS: settings.SpreadTLS, Log: a.Log,
		})
		if err != nil {
			return fmt.Errorf("cannot open %s: %w", key, err)
		}
		into.Store(port)
		return nil
	}
	if err := open("proxy.primary", settings.Primary, &a.proxies.primary); err != nil {
		return err
	}
	if err := open("proxy.replicas", settings.Replicas, &a.proxies.replicas); err != nil {
		return err
	}
	go a.keepRoutes(ctx)
	return nil
}

func (a *agent) keepRoutes(ctx context.Context) {
	var audited uint64
	for {
		primary := ha.Route{Why: a.Node.Name + " is not in a cluster"}
		standbys := primary
		if m := a.member.Load(); m != nil {
			v := m.view()
			primary, standbys = ha.Routes(v.Observation, v.report, a.Node.Proxy)
			if v.State.SettingsVersion != audited {
				audited = v.State.SettingsVersion
				own, _ := netip.ParseAddr(a.Node.Host())
				if entry := v.State.Settings.Trusts(own); entry != 0 {
					a.Log.Warn("postgresql.pg_hba trusts this host, and so every client of its proxy: make that entry ask for a password", "entry", entry)
				}
			}
		}
		if port := a.proxies.primary.Load(); port != nil {
			port.Set(proxy.Targets(primary))
		}
		if port := a.proxies.replicas.Load(); port != nil {
			port.Set(proxy.Targets(standbys))
		}
		select {
		case <-a.decided:
		case <-time.After(routeInterval):
		case <-ctx.Done():
			return
		}
	}
}
