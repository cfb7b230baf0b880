package settings_test

import (
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/settings"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/offline"
)

func check(t *testing.T, store quota.Store, zone *time.Location) (log string, err error) {
	var text strings.Builder
	client, err := quota.New(store, &quota.Options{Location: zone, Logger: slog.New(slog.NewTextHandler(&text, nil))})
	require.NoError(t, err)
	err = client.Check(t.Context())
	return text.String(), err
}

func memory(t *testing.T) *memstore.Store {
	store, err := memstore.New(nil)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	return store
}

func zone(t *testing.T, name string) *time.Location {
	loc, err := settings.LoadZone(name)
	require.NoError(t, err)
	return loc
}

func TestZonesAreComparedByTheirDays(t *testing.T) {
	for _, tc := range []struct {
		first, second *time.Location
		want          error
	}{
		{nil, zone(t, "Etc/UTC"), nil},
		{time.Local, time.Local, nil},
		{time.FixedZone("CET", 8*3600), zone(t, "Asia/Shanghai"), nil},
		{zone(t, "Europe/Berlin"), zone(t, "+01:00"), quota.ErrSettings},
		{zone(t, "Europe/London"), nil, quota.ErrSettings},
	} {
		store := memory(t)
		_, err := check(t, store, tc.first)
		require.NoError(t, err)
		_, err = check(t, store, tc.second)
		require.ErrorIs(t, err, tc.want, "%v and %v", tc.first, tc.second)
	}
}

func TestAnotherLayoutIsRefusedAndAnotherTTLIsLogged(t *testing.T) {
	server := redistest.Start(t)
	open := func(opts quota.RedisOptions) quota.Store { return quotatest.RedisStore(t, server.Client(), opts) }
	log, err := check(t, open(quota.RedisOptions{}), nil)
	require.NoError(t, err)
	assert.Empty(t, log)
	quotatest.AwaitExpiries(t, server)

	log, err = check(t, open(quota.RedisOptions{TTL: time.Hour}), nil)
	require.NoError(t, err)
	assert.Contains(t, log, "ttl=1h0m0s recorded=720h0m0s")

	buffered, err := offline.New(open(quota.RedisOptions{DateLayout: time.DateOnly}), memory(t), nil)
	require.NoError(t, err)
	both, err := quota.NewSwitch(memory(t), buffered, quota.Both, nil)
	require.NoError(t, err)
	defer both.Close()
	_, err = check(t, both, nil)
	require.ErrorIs(t, err, quota.ErrSettings, "in the follower, behind offline mode")

	_, err = check(t, open(quota.RedisOptions{DateLayout: time.DateOnly, Prefix: "other:"}), nil)
	require.NoError(t, err)
}

func TestOfProcessesThatStartTogetherOneZoneWins(t *testing.T) {
	store := quotatest.RedisStore(t, redistest.Start(t).Client(), quota.RedisOptions{})
	var (
		passed    atomic.Int64
		processes sync.WaitGroup
	)
	for hour := range 8 {
		processes.Go(func() {
			if _, err := check(t, store, time.FixedZone("", hour*3600)); err == nil {
				passed.Add(1)
			}
		})
	}
	processes.Wait()
	assert.EqualValues(t, 1, passed.Load())
}

func TestAFollowerThatIsDownDoesNotStopTheStart(t *testing.T) {
	down := redistest.StartProxy(redistest.Start(t))
	down.SetDown(true)
	follower := quotatest.RedisStore(t, down.Client(), quota.RedisOptions{RetryFor: -1})
	both, err := quota.NewSwitch(memory(t), follower, quota.Both, nil)
	require.NoError(t, err)
	defer both.Close()
	log, err := check(t, both, nil)
	require.NoError(t, err)
	assert.Contains(t, log, "could not be checked")
}
