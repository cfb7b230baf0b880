package memstore_test

import (
	"math"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/keyspace"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/storetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var one = quota.Usage{Files: 1, Bytes: 10}

func open(t *testing.T, opts *memstore.Options) (*memstore.Store, *quota.Client) {
	t.Helper()
	store, err := memstore.New(opts)
	require.NoError(t, err)
	client, err := quota.New(store, &quota.Options{Now: clocktest.New().Now})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, client.Close()) })
	return store, client
}

func TestContract(t *testing.T) {
	storetest.Run(t, func(t *testing.T) storetest.Subject {
		clock := clocktest.New()
		store, _ := open(t, &memstore.Options{Now: clock.Now})
		return storetest.Subject{Store: store, Advance: clock.Advance}
	})
}

func TestBadOptions(t *testing.T) {
	for _, opts := range []memstore.Options{{TTL: -time.Hour}, {TTL: 30}, {MaxMemory: -1}} {
		_, err := memstore.New(&opts)
		assert.ErrorIs(t, err, quota.ErrInvalid, "%+v", opts)
	}
}

func TestAddAllocatesNothingForACounterThatExists(t *testing.T) {
	_, client := open(t, nil)
	for _, user := range []string{"42", strings.Repeat("u", 256)} {
		var total quota.Usage
		assert.Zero(t, testing.AllocsPerRun(100, func() { total, _ = client.Add(t.Context(), user, one) }))
		assert.EqualValues(t, 101, total.Files)
	}
}

func TestAFullStoreRefusesAndLosesNothing(t *testing.T) {
	clock := clocktest.New()
	store, client := open(t, &memstore.Options{MaxMemory: 20_000, Now: clock.Now})
	var (
		users int
		err   error
	)
	for ; err == nil; users++ {
		_, err = client.Apply(t.Context(), []quota.Event{{User: strconv.Itoa(users), ID: "e", Delta: one}})
	}
	users--
	require.ErrorIs(t, err, quota.ErrUnavailable)
	require.ErrorIs(t, err, keyspace.ErrOutOfMemory)
	assert.Equal(t, 2*users, store.Stats().Keys, "the refused write left no id")

	for user := range users {
		total, err := client.Add(t.Context(), strconv.Itoa(user), one)
		require.NoError(t, err, "a counter that exists needs no room")
		require.EqualValues(t, 2, total.Files)
	}

	clock.Advance(24 * time.Hour) // the ids expire
	results, err := client.Apply(t.Context(), []quota.Event{{User: strconv.Itoa(users), ID: "e", Delta: one}})
	require.NoError(t, err)
	assert.Equal(t, quota.Result{Total: one}, results[0])
}

func TestEveryKeyExpires(t *testing.T) {
	store, client := open(t, &memstore.Options{TTL: math.MaxInt64})
	r, err := client.Reserve(t.Context(), "u", one)
	require.NoError(t, err)
	require.NoError(t, r.Extend(t.Context()))
	_, err = client.Import(t.Context(), []quota.Event{{User: "u", ID: "e", Delta: one}})
	require.NoError(t, err)
	key := quota.Key{User: "v", Day: client.Today()}
	require.NoError(t, store.Put(t.Context(), []quota.Counter{{Key: key, TTL: quota.NoExpiry}}))
	require.NoError(t, store.Correct(t.Context(), []quota.Correction{{Key: key, New: one}})[0])

	stats := store.Stats()
	assert.Equal(t, 5, stats.Keys)
	assert.Equal(t, 5, stats.Expiring)
}
