package e2e_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/leveldbstore"
)

// A switchWalk is a migration between a real LevelDB and a real Redis, under load.
type switchWalk struct {
	*testing.T
	*quota.Switch
	server         *redistest.Server
	leveldb, redis quota.Store
	client         *quota.Client

	users        []string
	acknowledged []atomic.Int64 // files, by user
	writes       atomic.Int64
	// leaderPhase is odd while the leader is broken. Only then may a write fail,
	// and its caller sends the id again.
	leaderPhase atomic.Int64
}

func TestSwitchWalksToRedisAndBackUnderLoad(t *testing.T) {
	for name, scripts := range map[string]bool{"plain": false, "scripts": true} {
		t.Run(name, func(t *testing.T) {
			w := newSwitchWalk(t, scripts)
			wantExpiries := w.seed()
			stop := w.startWriters(scripts)
			w.traffic()

			w.step(quota.Both)
			require.ErrorIs(t, w.SetMode(quota.BothRedisFirst), quota.ErrBehind)
			w.breakFollower(w.server.Kill, w.server.Restart)
			w.sync()
			w.breakFollower(w.server.Hang, w.server.Resume)

			w.step(quota.BothRedisFirst)
			if scripts { // only then can a caller settle a write that got no answer
				w.breakLeader()
			}
			w.step(quota.RedisOnly)

			w.step(quota.BothRedisFirst)
			require.ErrorIs(t, w.SetMode(quota.Both), quota.ErrBehind)
			w.sync()
			w.step(quota.Both)
			stop()
			w.retry("the follower to catch up", func() error { return w.Flush(t.Context()) })
			require.NoError(t, w.SetMode(quota.LevelDBOnly))

			quotatest.RequireEqual(t, w.leveldb, w.redis)
			values, expiries := quotatest.Contents(t, w.leveldb)
			for i, user := range w.users {
				key, files := quota.Key{User: user, Day: w.client.Today()}, w.acknowledged[i].Load()
				require.Equal(t, quota.Usage{Files: files, Bytes: 10 * files}, values[key], user)
			}
			for key, want := range wantExpiries {
				require.WithinDuration(t, want, expiries[key], time.Second)
			}
			t.Logf("%d writes; %+v", w.writes.Load(), w.Status())
		})
	}
}

func newSwitchWalk(t *testing.T, scripts bool) *switchWalk {
	w := &switchWalk{T: t, server: redistest.Start(t, "appendonly yes", "appendfsync no"), users: quotatest.Users(300)}
	w.acknowledged = make([]atomic.Int64, len(w.users))
	quiet := slog.New(slog.DiscardHandler)
	var err error
	w.leveldb, err = leveldbstore.Open(t.TempDir(), nil)
	require.NoError(t, err)
	rdb := redistest.Dial(t, &redis.Options{Addr: w.server.Addr})
	w.redis, err = quota.NewRedisStore(rdb, &quota.RedisOptions{Scripts: scripts, Logger: quiet})
	require.NoError(t, err)
	w.Switch, err = quota.NewSwitch(w.leveldb, w.redis, quota.LevelDBOnly, &quota.SwitchOptions{
		Timeout: time.Second, Settle: 200 * time.Millisecond, Logger: quiet,
	})
	require.NoError(t, err)
	w.client, err = quota.New(w.Switch, &quota.Options{Now: clocktest.New().Now})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, w.client.Close()) })
	return w
}

// seed gives half of the users a counter with an expiry of its own.
func (w *switchWalk) seed() map[quota.Key]time.Time {
	var counters []quota.Counter
	for i, user := range w.users[:len(w.users)/2] {
		w.acknowledged[i].Add(1)
		key := quota.Key{User: user, Day: w.client.Today()}
		counters = append(counters, quota.Counter{Key: key, Usage: switchUpload, TTL: time.Duration(i+1) * time.Hour})
	}
	require.NoError(w, w.Put(w.Context(), counters))
	_, expiries := quotatest.Contents(w.T, w.leveldb)
	return expiries
}

func (w *switchWalk) startWriters(alwaysIDs bool) (stop func()) {
	ctx, cancel := context.WithCancel(w.Context())
	var writers sync.WaitGroup
	for writer := range 6 {
		writers.Go(func() {
			for n := 0; pace.Sleep(ctx, 5*time.Millisecond); n++ {
				user, id := (writer*50+n)%len(w.users), ""
				if alwaysIDs || n%3 == 0 {
					id = fmt.Sprint(writer, "-", n)
				}
				if !assert.NoError(w, w.write(w.users[user], id, n%10 == 0)) {
					return
				}
				w.acknowledged[user].Add(1)
				w.writes.Add(1)
			}
		})
	}
	stop = func() {
		cancel()
		writers.Wait()
	}
	w.Cleanup(stop)
	return stop
}

func (w *switchWalk) write(user, id string, reserve bool) error {
	for ctx := context.Background(); ; {
		phase := w.leaderPhase.Load()
		var err error
		if reserve {
			var r *quota.Reservation
			if r, err = w.client.Reserve(ctx, user, switchUpload); err == nil {
				err = r.CommitAs(ctx, id, switchUpload).Err
			}
		} else {
			_, err = w.client.Apply(ctx, []quota.Event{{User: user, ID: id, Delta: switchUpload}})
		}
		if err == nil || phase%2 == 0 && phase == w.leaderPhase.Load() || !pace.Sleep(w.Context(), time.Millisecond) {
			return err
		}
	}
}

// traffic waits until more writes have been acknowledged.
func (w *switchWalk) traffic() {
	goal := w.writes.Load() + 100
	w.retry("more writes", func() error {
		if w.writes.Load() < goal {
			return errors.New("too few")
		}
		return nil
	})
}

// retry is what an operator does with a step that a recovering Redis refuses.
func (w *switchWalk) retry(what string, step func() error) { servertest.Await(w, what, step) }

func (w *switchWalk) step(mode quota.Mode) {
	w.retry("the mode "+mode.String(), func() error { return w.SetMode(mode) })
	w.traffic()
}

func (w *switchWalk) sync() {
	w.retry("a sync", func() error {
		_, err := w.Sync(w.Context())
		return err
	})
}

func (w *switchWalk) breakFollower(fault, cure func()) {
	missed := w.Status().Missed
	fault()
	w.retry("the outage to show", func() error {
		if status := w.Status(); status.FollowerError == "" || status.Missed == missed {
			return fmt.Errorf("%+v", status)
		}
		return nil
	})
	w.traffic()
	cure()
}

func (w *switchWalk) breakLeader() {
	w.leaderPhase.Add(1)
	w.server.Kill()
	w.server.Restart()
	w.traffic()
	w.leaderPhase.Add(1)
}

var switchUpload = usage(1, 10)
