package e2e_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/offline"
)

// In these tests process A reserves, and process B gets the callback.

const week = 7 * 24 * time.Hour

// An uploader is a process with one limit on the files of user "u".
type uploader struct {
	*testing.T
	quotatest.Subject
}

func uploaderOn(t *testing.T, store quota.Store, files int64) uploader {
	return uploader{t, quotatest.On(t, store, quota.MaxFiles(files))}
}

func (u uploader) try(id any) error {
	_, err := u.ReserveAs(u.Context(), "u", fmt.Sprint(id), upload, week)
	return err
}

func (u uploader) reserve(n int) {
	u.Helper()
	for id := range n {
		require.NoError(u, u.try(id))
	}
}

func (u uploader) callBack(id any) {
	u.Helper()
	r, err := u.Resume(u.Context(), "u", fmt.Sprint(id))
	require.NoError(u, err)
	_, err = r.Commit(u.Context(), upload)
	require.NoError(u, err)
}

func (u uploader) finish(n int) {
	u.Helper()
	for id := range n {
		u.callBack(id)
	}
}

func (u uploader) requireStanding(used, held int64) {
	u.Helper()
	allowances, err := u.Remaining(u.Context(), "u")
	require.NoError(u, err)
	require.Equal(u, [2]int64{used, held}, [2]int64{allowances[0].Used, allowances[0].Held}, "used and held")
}

// An offlineUploader has a link to Redis of its own.
type offlineUploader struct {
	uploader
	store *offline.Store
	proxy *redistest.Proxy
	clock *clocktest.Clock
}

func inOfflineMode(t *testing.T, test func(t *testing.T, a, b offlineUploader)) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server := redistest.Start(t)
		opts.RetryFor = -1
		start := func() offlineUploader {
			u := offlineUploader{proxy: redistest.StartProxy(server), clock: clocktest.New()}
			var err error
			u.store, err = offline.New(quotatest.RedisStore(t, u.proxy.Client(), opts), memoryStore(t), &offline.Options{Now: u.clock.Now, Logger: quotatest.Quiet})
			require.NoError(t, err)
			t.Cleanup(func() { assert.NoError(t, u.store.Close()) })
			u.uploader = uploaderOn(t, u.store, 100)
			return u
		}
		test(t, start(), start())
	})
}

func (u offlineUploader) cutOff() {
	u.proxy.SetDown(true)
	servertest.Await(u.T, "the outage to show", func() error {
		if _, err := u.Get(u.Context(), "other", u.Today()); !u.store.Status().Offline {
			return fmt.Errorf("it is online: %w", err)
		}
		return nil
	})
}

func (u offlineUploader) recover() {
	u.proxy.Heal()
	require.NoError(u, u.store.Flush(u.Context()))
	servertest.Await(u.T, "the outage to end", func() error { return u.store.Status().Cause })
}

func TestACallbackDuringAnOutageFreesItsHoldAtTheReplay(t *testing.T) {
	inOfflineMode(t, func(_ *testing.T, a, b offlineUploader) {
		a.reserve(3)
		b.cutOff()
		b.finish(2)
		b.recover()
		a.requireStanding(2, 1)
		b.requireStanding(2, 1)
	})
}

func TestAnOutageDoesNotBringBackWhatAnotherProcessCommitted(t *testing.T) {
	for name, look := range map[string]func(a offlineUploader){
		"Remaining": func(a offlineUploader) { a.requireStanding(50, 0) },
		"Get":       func(a offlineUploader) { a.MustGet("u") },
		"Add":       func(a offlineUploader) { a.MustAdd("u", quota.Usage{}) },
	} {
		t.Run(name, func(t *testing.T) {
			inOfflineMode(t, func(t *testing.T, a, b offlineUploader) {
				a.reserve(50)
				b.finish(50)
				look(a)
				a.cutOff()
				a.requireStanding(50, 0)
				require.NoError(t, a.try("next"))
				a.recover()
			})
		})
	}
}

func TestOpenNamedUploadsKeepTheirRoomThroughAnOutage(t *testing.T) {
	inOfflineMode(t, func(t *testing.T, a, b offlineUploader) {
		a.reserve(60)
		a.cutOff()
		a.reserve(100)
		require.ErrorIs(t, a.try("one more"), quota.ErrOverLimit)
		a.recover()
		b.requireStanding(0, 100)
		b.finish(100)
		a.requireStanding(100, 0)
	})
}

func TestAnIDThatWasCommittedOfflineIsUsed(t *testing.T) {
	inOfflineMode(t, func(t *testing.T, a, b offlineUploader) {
		a.cutOff()
		a.reserve(100)
		a.finish(100)
		require.ErrorIs(t, a.try(0), quota.ErrIDUsed)
		a.clock.Advance(31 * time.Second)
		a.proxy.Heal()
		a.callBack("during the replay")
		require.ErrorIs(t, a.try(99), quota.ErrIDUsed)
		a.recover()
		for _, id := range []any{0, 99, "during the replay"} {
			require.ErrorIs(t, a.try(id), quota.ErrIDUsed)
			require.ErrorIs(t, b.try(id), quota.ErrIDUsed)
		}
		b.requireStanding(101, 0)
		assert.Zero(t, a.store.Status().Lost)
	})
}

func TestHoldsMoveFromTheStoreAfterARestart(t *testing.T) {
	for name, takeLead := range map[string]func(*process){
		"by SetMode":   func(p *process) { p.step(quota.BothRedisFirst) },
		"by a restart": func(p *process) { p.restart(quota.RedisOnly) },
		"by a kill": func(p *process) {
			p.kill()
			p.open(quota.RedisOnly)
		},
	} {
		t.Run(name, func(t *testing.T) {
			onAFleet(t, func(f *fleet) {
				p := f.start(quota.LevelDBOnly)
				uploaderOn(f.T, p.Switch, 10).reserve(10)
				p.restart(quota.Both)
				p.syncWith(quota.Refuse)
				takeLead(p)
				u := uploaderOn(f.T, p.Switch, 10)
				require.ErrorIs(f, u.try("one more"), quota.ErrOverLimit)
				u.finish(10)
				u.requireStanding(10, 0)
			})
		})
	}
}

func TestAHoldThatAnotherProcessOfTheFleetCommittedNeverComesBack(t *testing.T) {
	for _, movesFirst := range []bool{false, true} {
		t.Run(fmt.Sprint("A moves before the callbacks: ", movesFirst), func(t *testing.T) {
			onAFleet(t, func(f *fleet) {
				a, b := f.start(quota.Both), f.start(quota.Both)
				uploaderOn(f.T, a.Switch, 100).reserve(51)
				if movesFirst {
					a.step(quota.BothRedisFirst)
				}
				uploaderOn(f.T, b.Switch, 100).finish(50)
				b.flush()
				b.step(quota.BothRedisFirst)
				a.step(quota.BothRedisFirst)
				uploaderOn(f.T, a.Switch, 100).requireStanding(50, 1)

				a.syncWith(quota.Refuse)
				a.step(quota.Both)
				uploaderOn(f.T, a.Switch, 100).requireStanding(50, 1)
			})
		})
	}
}

func TestReserveAsDoesNotWaitForAReplicaThatIsDown(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		opts.WaitReplicas = 1
		proxy := redistest.StartProxy(redistest.Start(t))
		u := uploaderOn(t, quotatest.RedisStore(t, proxy.Client(), opts), 1)
		assert.NotContains(t, proxy.Measure(func() { u.reserve(1) }).Commands, "wait")
		u.requireStanding(0, 1)
	})
}

func TestARefusedReserveAsLeavesNothing(t *testing.T) {
	server := redistest.Start(t)
	require.ErrorIs(t, uploaderOn(t, quotatest.RedisStore(t, server.Client(), quota.RedisOptions{}), 0).try("id"), quota.ErrOverLimit)
	assert.Empty(t, server.Admin.Keys(t.Context(), "*").Val())
}

func TestNamedUploadsThatFitTogetherAreAllGranted(t *testing.T) {
	leveldb, err := leveldbstore.Open(t.TempDir(), &leveldbstore.Options{Sync: true})
	require.NoError(t, err)
	defer leveldb.Close()
	for _, store := range []quota.Store{leveldb, quotatest.RedisStore(t, redistest.Start(t).Client(), quota.RedisOptions{})} {
		s := quotatest.On(t, store, quota.MaxBytes(10<<30))
		for _, user := range quotatest.Users(20) {
			atOnce(8, func(i int) {
				_, err := s.ReserveAs(t.Context(), user, strconv.Itoa(i), usage(1, 1<<30), 0)
				assert.NoError(t, err)
			})
		}
	}
}

func atOnce(n int, call func(i int)) {
	var calls sync.WaitGroup
	for i := range n {
		calls.Go(func() { call(i) })
	}
	calls.Wait()
}

func count(commands []string, name string) int {
	return len(slices.DeleteFunc(slices.Clone(commands), func(command string) bool { return command != name }))
}

func TestTheRoundTripsOfANamedUpload(t *testing.T) {
	s, proxy, _ := quotatest.ThroughAProxy(t, quota.RedisOptions{}, quota.MaxFiles(10))
	u := uploader{t, s}
	u.callBack("warm-up")
	reserving := proxy.Measure(func() { u.reserve(1) })
	finishing := proxy.Measure(func() { u.finish(1) })
	assert.Equal(t, 2, reserving.Trips)
	assert.Equal(t, 4, finishing.Trips)
	assert.Equal(t, 2, count(append(reserving.Commands, finishing.Commands...), "hvals"))
}

func TestCallersOfOneUserShareAReadingAndOthersDoNotWait(t *testing.T) {
	const callers = 200
	server := redistest.Start(t)
	proxy := redistest.StartProxy(server)
	var asked atomic.Int64
	stalled, resume := make(chan struct{}), make(chan struct{})
	stall := sync.OnceFunc(func() {
		close(stalled)
		<-resume
	})
	var stalling atomic.Bool
	store := quotatest.RedisStore(t, proxy.Client(), quota.RedisOptions{Observer: quota.Observer{Batch: func(int, int) {
		if stalling.CompareAndSwap(true, false) {
			stall()
		}
	}}})
	client, err := quota.New(store, &quota.Options{Limits: func(context.Context, string) ([]quota.Limit, error) {
		asked.Add(1)
		return []quota.Limit{quota.MaxFiles(callers / 2)}, nil
	}})
	require.NoError(t, err)

	var granted atomic.Int64
	reserve := func(int) {
		if _, err := client.Reserve(t.Context(), "u", upload); !errors.Is(err, quota.ErrOverLimit) && assert.NoError(t, err) {
			granted.Add(1)
		}
	}
	traffic := proxy.Measure(func() {
		var all sync.WaitGroup
		stalling.Store(true)
		all.Go(func() { reserve(0) })
		<-stalled
		all.Go(func() { atOnce(callers-1, reserve) })
		servertest.Await(t, "the callers", func() error { return map[bool]error{false: errors.New("too few")}[asked.Load() == callers] })
		_, err := client.Reserve(t.Context(), "other", upload)
		require.NoError(t, err)
		close(resume)
		all.Wait()
	})
	assert.EqualValues(t, callers/2, granted.Load(), "those at the head of the line get the room")
	assert.Less(t, count(traffic.Commands, "hset"), callers/10)
}

func TestACallerWhoLeavesTheLineLeavesNoHold(t *testing.T) {
	server := redistest.Start(t)
	s := quotatest.OnRedis(t, server.Client(), quota.RedisOptions{}, quota.MaxFiles(1<<20))
	var granted atomic.Int64
	atOnce(64, func(i int) {
		for n := range 50 {
			ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i*n)*time.Microsecond)
			if _, err := s.Reserve(ctx, "u", upload); err == nil {
				granted.Add(1)
			}
			cancel()
		}
	})
	require.NoError(t, s.Close())
	assert.Equal(t, granted.Load(), server.Admin.HLen(t.Context(), "{u}:holds").Val())
	quotatest.AwaitExpiries(t, server)
}

func TestAReserveAsThatRacesWithItsCommitLeavesNoHold(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server := redistest.Start(t)
		b := uploaderOn(t, quotatest.RedisStore(t, server.Client(), opts), 100)
		var trips atomic.Int64
		opts.Observer.Batch = func(int, int) {
			if trips.Add(1) == 2 { // between the trial and the hold
				b.finish(1)
			}
		}
		b.reserve(1)
		a := uploaderOn(t, quotatest.RedisStore(t, server.Client(), opts), 100)
		require.ErrorIs(t, a.try(0), quota.ErrIDUsed)
		require.NoError(t, a.Close())
		b.requireStanding(1, 0)
	})
}
