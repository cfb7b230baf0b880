package quota_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/storetest"
)

var switchModes = []quota.Mode{quota.LevelDBOnly, quota.Both, quota.BothRedisFirst, quota.RedisOnly}

func switchSubject(t *testing.T, mode quota.Mode) (*quota.Switch, storetest.Subject) {
	clock := clocktest.New()
	leveldb, err := leveldbstore.Open(t.TempDir(), &leveldbstore.Options{Now: clock.Now})
	require.NoError(t, err)
	memory, err := memstore.New(&memstore.Options{Now: clock.Now})
	require.NoError(t, err)
	s, err := quota.NewSwitch(leveldb, memory, mode, &quota.SwitchOptions{
		CompareEvery: 1, Settle: time.Millisecond, Logger: slog.New(slog.DiscardHandler),
	})
	require.NoError(t, err)
	return s, storetest.Subject{Store: s, Advance: clock.Advance}
}

func TestSwitchIsAStoreInEveryMode(t *testing.T) {
	for _, mode := range switchModes {
		t.Run(mode.String(), func(t *testing.T) {
			storetest.Run(t, func(t *testing.T) storetest.Subject {
				_, subject := switchSubject(t, mode)
				return subject
			})
		})
	}
}

func TestSwitchIsAStoreWhileTheLeadKeepsChanging(t *testing.T) {
	storetest.Run(t, func(t *testing.T) storetest.Subject {
		s, subject := switchSubject(t, quota.Both)
		var flipper sync.WaitGroup
		t.Cleanup(flipper.Wait)
		flipper.Go(func() {
			for i := 0; pace.Sleep(t.Context(), 100*time.Microsecond); i++ {
				_ = s.SetModeContext(t.Context(), switchModes[2-i%2]) // a refusal or a closed store does no harm
			}
		})
		subject.Advance = nil // a leap of the clock would land in the middle of a mirrored write
		return subject
	})
}

// A secretive store never says what it has corrected.
type secretive struct{ *memstore.Store }

func (secretive) CorrectedWithin(ctx context.Context, _ []quota.Key, _ time.Duration) ([]bool, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func TestAStaleCorrectionConflictsAfterAChangeOfLead(t *testing.T) {
	answering := func(s *memstore.Store) quota.Store { return s }
	silent := func(s *memstore.Store) quota.Store { return secretive{s} }
	for name, c := range map[string]struct {
		wrap  func(*memstore.Store) quota.Store
		modes []quota.Mode
	}{
		"the former leader follows":        {answering, []quota.Mode{quota.BothRedisFirst}},
		"the former leader is idle":        {answering, []quota.Mode{quota.BothRedisFirst, quota.RedisOnly}},
		"the former leader does not reply": {silent, []quota.Mode{quota.BothRedisFirst}},
	} {
		test := func(t *testing.T) {
			first, err := memstore.New(nil)
			require.NoError(t, err)
			second, err := memstore.New(nil)
			require.NoError(t, err)
			s, err := quota.NewSwitch(c.wrap(first), second, quota.Both, &quota.SwitchOptions{Logger: slog.New(slog.DiscardHandler)})
			require.NoError(t, err)
			defer s.Close()

			ctx, day := t.Context(), quota.DayOf(time.Now())
			ann, bob := quota.Key{User: "ann", Day: day}, quota.Key{User: "bob", Day: day}
			read, right := quota.Usage{Files: 5, Bytes: 50}, quota.Usage{Files: 7, Bytes: 70}
			require.NoError(t, s.Add(ctx, quota.Write{Key: ann, Delta: read}).Err)
			require.NoError(t, s.Add(ctx, quota.Write{Key: bob, Delta: read}).Err)
			corrections := []quota.Correction{{Key: ann, Old: read, New: right}, {Key: bob, Old: read, New: right}}
			require.NoError(t, s.Correct(ctx, corrections[:1])[0])
			for _, mode := range c.modes {
				require.NoError(t, s.SetModeContext(ctx, mode))
			}

			errs := s.Correct(ctx, corrections)
			require.ErrorIs(t, errs[0], quota.ErrConflict)
			require.NoError(t, errs[1])
			counters, err := s.Lookup(ctx, []quota.Key{ann, bob})
			require.NoError(t, err)
			assert.Equal(t, right, counters[0].Usage)
			assert.Equal(t, right, counters[1].Usage)
		}
		t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
	}
}

func TestSwitchModesAsText(t *testing.T) {
	text, err := json.Marshal(switchModes)
	require.NoError(t, err)
	assert.JSONEq(t, `["leveldb-only", "both", "both-redis-first", "redis-only"]`, string(text))
	for _, spelling := range []string{string(text), `["LevelDBOnly", " BOTH ", "both_redis_first", "redis"]`} {
		var modes []quota.Mode
		require.NoError(t, json.Unmarshal([]byte(spelling), &modes))
		assert.Equal(t, switchModes, modes)
	}
	for _, bad := range []string{"", "only", "1", "redis-first"} {
		_, err := quota.ParseMode(bad)
		require.ErrorIs(t, err, quota.ErrInvalid, "%q", bad)
	}
	_, err = quota.Mode(7).MarshalText()
	require.ErrorIs(t, err, quota.ErrInvalid)
}

func ExampleSwitch() {
	ctx := context.Background()
	// A service passes its leveldbstore.Store and its RedisStore.
	old, _ := memstore.New(nil)
	next, _ := memstore.New(nil)
	stores, err := quota.NewSwitch(old, next, quota.LevelDBOnly, nil)
	if err != nil {
		log.Fatal(err)
	}
	client, _ := quota.New(stores, nil)
	defer client.Close()
	_, _ = client.Add(ctx, "alice", quota.Usage{Files: 1, Bytes: 2048})

	_ = stores.SetMode(quota.Both)
	err = stores.SetMode(quota.BothRedisFirst)
	fmt.Println("refused before a sync:", errors.Is(err, quota.ErrBehind))

	report, _ := stores.Sync(ctx)
	fmt.Println("copied:", report.Copied)
	err = stores.SetMode(quota.BothRedisFirst)
	fmt.Println(stores.Mode(), err)
	// Output:
	// refused before a sync: true
	// copied: 1
	// both-redis-first <nil>
}
