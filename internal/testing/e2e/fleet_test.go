package e2e_test

import (
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/leveldbstore"
)

// A fleet is one real Redis, and processes that each have a LevelDB.
type fleet struct {
	*testing.T
	server  *redistest.Server
	scripts bool
	// redis is a program that writes to Redis by itself.
	redis quotatest.Subject
	store *quota.RedisStore
}

func onAFleet(t *testing.T, test func(*fleet)) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		t.Parallel()
		f := &fleet{T: t, server: redistest.Start(t), scripts: opts.Scripts}
		f.store = quotatest.RedisStore(t, f.server.Client(), opts)
		f.redis = quotatest.On(t, f.store)
		test(f)
	})
}

func (f *fleet) requireRedis(user string, want int64) {
	f.Helper()
	require.Equal(f, uploads(want), f.redis.MustGet(user), user)
}

// A process reaches Redis through a proxy of its own, so that it can be cut off alone.
type process struct {
	*fleet
	*quota.Switch
	dir     string
	opts    quota.SwitchOptions
	proxy   *redistest.Proxy
	leveldb *leveldbstore.Store
	client  quotatest.Subject
	log     *quotatest.Log
}

func (f *fleet) start(mode quota.Mode) *process { return f.startIn(f.TempDir(), mode) }

func (f *fleet) startIn(dir string, mode quota.Mode) *process {
	p := &process{fleet: f, dir: dir, proxy: redistest.StartProxy(f.server), opts: quota.SwitchOptions{Settle: 20 * time.Millisecond}}
	p.open(mode)
	f.Cleanup(func() { assert.NoError(f, p.Close()) })
	return p
}

// withHistory returns a folder that was filled with no Switch, as the first release's were.
func (f *fleet) withHistory(files map[string]int64) string {
	dir := f.TempDir()
	store, err := leveldbstore.Open(dir, nil)
	require.NoError(f, err)
	for user, n := range files {
		quotatest.On(f, store).MustAdd(user, uploads(n))
	}
	require.NoError(f, store.Close())
	return dir
}

func (p *process) open(mode quota.Mode) {
	var err error
	p.leveldb, err = leveldbstore.Open(p.dir, &leveldbstore.Options{SweepEvery: -1})
	require.NoError(p, err)
	login := &redis.Options{Addr: p.proxy.Addr}
	if !p.scripts {
		login = p.server.Restricted()
		login.Addr = p.proxy.Addr
	}
	remote := quotatest.RedisStore(p, redistest.Dial(p, login), quota.RedisOptions{Scripts: p.scripts, RetryFor: -1})
	p.log = new(quotatest.Log)
	p.opts.Logger = slog.New(slog.NewTextHandler(p.log, nil))
	p.Switch, err = quota.NewSwitch(p.leveldb, remote, mode, &p.opts)
	require.NoError(p, err)
	p.client = quotatest.On(p, p.Switch)
}

func (p *process) restart(mode quota.Mode) {
	require.NoError(p, p.Close())
	p.open(mode)
}

// kill takes both stores from under the Switch, so that it loses what it has in
// memory and records nothing.
func (p *process) kill() {
	p.proxy.SetDown(true)
	require.NoError(p, p.leveldb.Close())
	require.NoError(p, p.Close())
	p.proxy.Heal()
}

func (p *process) upload(user string, n int) {
	for range n {
		p.client.MustAdd(user, upload)
	}
}

// retry is what an operator does with a step that a recovering Redis refuses.
func (p *process) retry(what string, step func() error) {
	p.Helper()
	servertest.Await(p, what, step)
}

func (p *process) flush() { p.retry("a flush", func() error { return p.Flush(p.Context()) }) }

func (p *process) step(modes ...quota.Mode) {
	p.Helper()
	for _, mode := range modes {
		p.retry("the mode "+mode.String(), func() error { return p.SetMode(mode) })
	}
}

// trySync retries all but a refusal.
func (p *process) trySync(resolution quota.Resolution) (report quota.SyncReport, refusal error) {
	p.retry("a sync", func() (err error) {
		if report, err = p.SyncWith(p.Context(), resolution); errors.Is(err, quota.ErrUnknownCounts) {
			refusal, err = err, nil
		}
		return err
	})
	return report, refusal
}

func (p *process) syncWith(resolution quota.Resolution) quota.SyncReport {
	p.Helper()
	report, err := p.trySync(resolution)
	require.NoError(p, err)
	return report
}

func (p *process) sync() quota.SyncReport { p.Helper(); return p.syncWith(quota.Refuse) }

// whileCutOff makes writes that Redis misses.
func (p *process) whileCutOff(write func()) {
	p.flush()
	p.proxy.SetDown(true)
	write()
	require.Error(p, p.Flush(p.Context()))
}

// miss has Redis miss one write, and waits until it is mended.
func (p *process) miss(user string, delta quota.Usage) {
	p.whileCutOff(func() { p.client.MustAdd(user, delta) })
	p.proxy.Heal()
	p.flush()
}

func (p *process) requireLevelDB(user string, want int64) {
	p.Helper()
	require.Equal(p, uploads(want), quotatest.On(p, p.leveldb).MustGet(user), user)
}

func (p *process) requireStale(which string) {
	p.Helper()
	require.Contains(p, p.Status().Stale, which)
	require.Contains(p, p.log.String(), which)
}

func correct(t *testing.T, store quota.Store, user string, from, to int64) {
	key := quota.Key{User: user, Day: march1}
	require.NoError(t, store.Correct(t.Context(), []quota.Correction{{Key: key, Old: uploads(from), New: uploads(to)}})[0])
}
