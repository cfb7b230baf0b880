package model_test

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/offline"
)

// A stack is the stores of each process of a service.
type stack struct {
	name        string
	processes   int
	scripts     bool
	hidesTotals bool
	// local, unless nil, opens the one store that all processes use. There is no Redis then.
	local func(t *testing.T, dir string) quota.Store
	build func(p *process) quota.Store
}

var stacks = []stack{
	{name: "memory", processes: 2, local: func(t *testing.T, _ string) quota.Store {
		store, err := memstore.New(nil)
		require.NoError(t, err)
		return store
	}},
	{name: "LevelDB", processes: 2, local: openLevelDB},
	{name: "Redis", processes: 3, build: (*process).redis},
	{name: "Redis with scripts", processes: 3, scripts: true, build: (*process).redis},
	{name: "a wrapper", processes: 2, build: func(p *process) quota.Store { return unwrapping{p.redis()} }},
	{name: "a wrapper without Unwrap", processes: 2, hidesTotals: true, build: func(p *process) quota.Store { return hiding{p.redis()} }},
	{name: "another's store with totals", processes: 2, build: func(p *process) quota.Store { return onlyTotals{p.redis().(quota.TotalStore)} }},
	{name: "offline", processes: 3, build: func(p *process) quota.Store { return p.offlineOver(p.redis()) }},
	{name: "offline with scripts", processes: 2, scripts: true, build: func(p *process) quota.Store { return p.offlineOver(p.redis()) }},
	{name: "one Switch", processes: 1, build: func(p *process) quota.Store { return p.switchTo(p.redis()) }},
	{name: "a fleet of Switches", processes: 3, build: func(p *process) quota.Store { return p.switchTo(p.redis()) }},
	{name: "a wrapped Switch to a wrapper", processes: 2, build: func(p *process) quota.Store { return unwrapping{p.switchTo(unwrapping{p.redis()})} }},
	{name: "offline over a Switch", processes: 2, build: func(p *process) quota.Store { return p.offlineOver(p.switchTo(p.redis())) }},
	{name: "a Switch to offline", processes: 2, build: func(p *process) quota.Store { return p.switchTo(p.offlineOver(p.redis())) }},
}

type hiding struct{ quota.Store }

type onlyTotals struct{ quota.TotalStore }

type unwrapping struct{ quota.Store }

func (s unwrapping) Unwrap() quota.Store { return s.Store }

// A borrowed store outlives its process.
type borrowed struct{ quota.HoldStore }

func (borrowed) Close() error { return nil }

func (s borrowed) Unwrap() quota.Store { return s.HoldStore }

func openLevelDB(t *testing.T, dir string) quota.Store {
	store, err := leveldbstore.Open(dir, nil)
	require.NoError(t, err)
	return store
}

// A process is one instance of the service. Its folders and its link to Redis outlive a restart.
type process struct {
	*world
	number         int
	proxy          *redistest.Proxy
	dir, bufferDir string
	mode           quota.Mode

	client  *quota.Client
	both    *quota.Switch  // nil if the stack has none
	offline *offline.Store // likewise
	open    []*upload      // the reservations that it has in hand
	// sinceRestart is true of the uploads that it has committed.
	sinceRestart map[*history]bool
}

func (p *process) start() {
	p.sinceRestart = map[*history]bool{}
	var store quota.Store
	if p.shared != nil {
		store = borrowed{quota.WithHolds(p.shared)}
	} else {
		store = p.build(p)
	}
	var err error
	p.client, err = quota.New(store, &quota.Options{
		Now: p.clock.Now, Limits: quotatest.Limits(p.limits...), IDWindow: quota.DefaultTTL, Logger: quotatest.Quiet,
		KeepTotals: p.totals, UploadsOnly: p.uploadsOnly,
	})
	require.NoError(p, err)
}

func (p *process) stop() {
	if err := p.client.Close(); !errors.Is(err, offline.ErrPending) {
		require.NoError(p, err)
	}
}

func (p *process) redis() quota.Store {
	const retryFor = 5 * time.Millisecond // enough to replace a connection that has broken
	store, err := quota.NewRedisStore(p.proxy.Client(), &quota.RedisOptions{Scripts: p.scripts, RetryFor: retryFor, Logger: quotatest.Quiet})
	require.NoError(p, err)
	return store
}

func (p *process) offlineOver(remote quota.Store) quota.Store {
	var err error
	p.offline, err = offline.New(remote, openLevelDB(p.T, p.bufferDir), &offline.Options{Now: p.clock.Now, Logger: quotatest.Quiet, OnLost: p.onLost})
	require.NoError(p, err)
	return p.offline
}

func (p *process) switchTo(redis quota.Store) quota.Store {
	var err error
	p.both, err = quota.NewSwitch(openLevelDB(p.T, p.dir), redis, p.mode, &quota.SwitchOptions{
		Settle: time.Millisecond, SyncRate: -1, Timeout: time.Minute, Logger: quotatest.Quiet,
	})
	require.NoError(p, err)
	return p.both
}

func (p *process) leadsOnLevelDB() bool { return p.both != nil && p.mode <= quota.Both }
