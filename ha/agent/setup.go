package agent

import (
	"maps"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha"
	"github.com/pgha/pgha/ha/lease"
	"github.com/pgha/pgha/postgres"
	"github.com/pgha/pgha/postgres/facts"
)

// recheckFiles is how often the configuration is compared with what it should be.
const recheckFiles = 2 * time.Second

// setup is the server's configuration as last written. It belongs to the loop.
type setup struct {
	config  postgres.Config
	checked lease.Instant
	// reloadDue is also set by `pgha reload`.
	reloadDue atomic.Bool

	// floors and trial are those of a start, until the server answers.
	floors facts.Limits
	trial  *serverSettings
	// lastGood are the settings that the server last started with.
	lastGood *serverSettings
}

// serverSettings is the part of the settings that can keep a server from starting.
type serverSettings struct {
	Parameters map[string]string `json:"parameters"`
	HBA        []string          `json:"pg_hba"`
}

func (s *serverSettings) differ(settings config.Settings) bool {
	return s != nil && (!maps.Equal(s.Parameters, settings.Parameters) || !slices.Equal(s.HBA, settings.HBA))
}

func (m *member) configure(o ha.Observation, wanted ha.Setup) (err error) {
	s := &m.setup
	if o.Server.Answers {
		m.started()
	}
	next := postgres.Config{
		Settings: o.State.Settings, Version: o.State.SettingsVersion,
		Upstream: source(wanted), SyncNames: wanted.SyncNames, Awaited: wanted.Awaited, Floors: s.floors,
		ReplayDelay: o.Self.Tags.ReplayDelay, MembersOnly: wanted.MembersOnly, ReadOnly: wanted.ReadOnly,
	}
	if wanted.FallBack && s.lastGood != nil {
		next.Settings.Parameters, next.Settings.HBA = s.lastGood.Parameters, s.lastGood.HBA
	}
	// A list that somebody else has set is undone at once: commits are not waiting as they should.
	overruled := o.Server.Answers && next.SyncNames != nil && *next.SyncNames != o.Server.SyncNames
	if !o.Server.Up || overruled || !reflect.DeepEqual(next, s.config) || o.Now.Sub(s.checked) > recheckFiles {
		if o.Server.Primary && !reflect.DeepEqual(next.SyncNames, s.config.SyncNames) {
			m.reach("Configure")
		}
		var changed bool
		changed, err = m.server.Configure(next)
		// The last agent may have died between writing and reloading.
		if changed || s.checked == 0 {
			s.reloadDue.Store(true)
		}
		s.config, s.checked = next, o.Now
		m.jobs.finish(ha.JobConfigure, o.Now, err)
	}
	if s.reloadDue.Swap(false) && o.Server.Up && !m.server.Reload(m.postmaster()) {
		s.reloadDue.Store(true)
	}
	return err
}

func source(setup ha.Setup) postgres.Source {
	return postgres.Source{Host: setup.Upstream.Host, Port: setup.Upstream.Port, Slot: setup.Slot}
}

func (m *member) start(o ha.Observation, wanted ha.Setup, start ha.Start) error {
	if err := m.record.setWork(ha.Work{Stage: ha.StageWhole}); err != nil {
		return err
	}
	s := &m.setup
	s.floors = nil
	if err := m.configure(o, wanted); err != nil {
		return err
	}
	if start.CheckLimits {
		s.floors = m.server.Floors(m.running, o.Data.Limits)
		if err := m.configure(o, wanted); err != nil {
			return err
		}
	}
	command, err := m.server.PrepareStart(o.Data, start.Writable, start.OwnTimeline)
	if err != nil {
		return err
	}
	s.trial = &serverSettings{s.config.Settings.Parameters, s.config.Settings.HBA}
	return m.watch.guard().Start(m.server.DataDir(), command)
}

// started notes that the last start succeeded. With the floors gone from its
// files, the server shows the configured values as a pending restart.
func (m *member) started() {
	s := &m.setup
	if s.trial != nil && !reflect.DeepEqual(s.trial, s.lastGood) {
		s.lastGood = s.trial
		m.jobs.finish("last good settings", now(), writeVersioned(m.path(lastGoodFile), s.trial))
	}
	s.floors, s.trial = nil, nil
}
