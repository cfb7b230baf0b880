package e2e_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/redis/redispipe"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

// A batcher is a client whose writes can be made to share a pipeline.
type batcher struct {
	quotatest.Subject
	t       *testing.T
	store   *quota.RedisStore
	onBatch atomic.Pointer[func(size, queued int)]
}

func newBatcher(t *testing.T, rdb redis.UniversalClient) *batcher {
	b := &batcher{t: t}
	b.store = quotatest.RedisStore(t, rdb, quota.RedisOptions{Observer: quota.Observer{Batch: func(size, queued int) {
		if f := b.onBatch.Load(); f != nil {
			(*f)(size, queued)
		}
	}}})
	b.Subject = quotatest.On(t, b.store)
	b.MustAdd("warm-up", upload)
	return b
}

func (b *batcher) key(user string) string { return b.store.Key(quota.Key{User: user, Day: b.Today()}) }

// A sharedWrite is one caller's part in a pipeline.
type sharedWrite struct {
	delta  quota.Usage
	leaves bool // just before the pipeline is sent
	total  quota.Usage
	err    error
}

func sharedWrites(deltas ...quota.Usage) (writes []*sharedWrite) {
	for _, delta := range deltas {
		writes = append(writes, &sharedWrite{delta: delta})
	}
	return writes
}

// queueSignal is a context that tells when its call is about to be queued.
type queueSignal struct {
	context.Context
	signal func()
}

func (q queueSignal) Deadline() (time.Time, bool) {
	q.signal()
	return time.Time{}, false
}

// together queues the writes behind reads that keep all pipelines busy, and
// calls beforeSend when they are about to go. It reports whether they went as one.
func (b *batcher) together(user string, writes []*sharedWrite, beforeSend func()) (asOne bool) {
	var (
		calls, queued, left sync.WaitGroup
		batches             atomic.Int32
		held                = make(chan struct{})
		resume              = make(chan struct{})
	)
	leaving, leave := context.WithCancel(b.t.Context())
	defer leave()
	onBatch := func(size, _ int) {
		switch n := batches.Add(1); {
		case n <= redispipe.MaxInFlight:
			held <- struct{}{}
			<-resume
		case n == redispipe.MaxInFlight+1:
			asOne = size == len(writes)
			leave()
			left.Wait()
			beforeSend()
		}
	}
	b.onBatch.Store(&onBatch)
	var reads sync.WaitGroup
	for range redispipe.MaxInFlight {
		reads.Go(func() { _, _ = b.Get(context.Background(), "busy", b.Today()) })
		<-held
	}
	queued.Add(len(writes))
	for _, w := range writes {
		ctx, group := b.t.Context(), &calls
		if w.leaves {
			ctx, group = leaving, &left
		}
		group.Go(func() { w.total, w.err = b.Add(queueSignal{ctx, sync.OnceFunc(queued.Done)}, user, w.delta) })
	}
	queued.Wait()
	resume <- struct{}{} // one pipeline is free for them
	calls.Wait()
	close(resume)
	reads.Wait()
	b.onBatch.Store(nil)
	return asOne
}

// requireSomeOrder checks that the totals of the writes that succeeded are those of
// one after the other, and returns the last.
func requireSomeOrder(t *testing.T, from quota.Usage, writes []*sharedWrite) quota.Usage {
	t.Helper()
	for _, w := range slices.SortedFunc(slices.Values(writes), func(a, b *sharedWrite) int { return cmp.Compare(a.total.Bytes, b.total.Bytes) }) {
		if w.err == nil {
			from = quotatest.Usage(from.Files+w.delta.Files, from.Bytes+w.delta.Bytes)
			require.Equal(t, from, w.total)
		}
	}
	return from
}

var unequalUploads = []quota.Usage{{Files: 1, Bytes: 10}, {Files: 2, Bytes: 200}, {Files: 4, Bytes: 3000}}

func TestWritesToOneCounterBecomeOne(t *testing.T) {
	t.Parallel()
	overTheMatrix(t, func(t *testing.T, setUp setUp, server *redistest.Server, clustered bool) {
		rdb, proxy := setUp.throughAProxy(t, server, clustered)
		b := newBatcher(t, rdb)
		total, merged := b.MustAdd("u", upload), 0
		for round := range 24 {
			writes := sharedWrites(unequalUploads...)
			if round%4 < len(writes) {
				writes[round%4].leaves = true
			}
			var asOne bool
			traffic := proxy.Measure(func() { asOne = b.together("u", writes, func() {}) })
			if asOne {
				merged++
				assert.Equal(t, []string{"hincrby", "hincrby"}, slices.DeleteFunc(traffic.Commands, func(name string) bool {
					return name != "hincrby" && name != "expire"
				}))
			}
			for _, w := range writes {
				if w.leaves {
					require.ErrorIs(t, w.err, context.Canceled)
					require.NotErrorIs(t, w.err, quota.ErrOutcomeUnknown)
				} else {
					require.NoError(t, w.err)
				}
			}
			total = requireSomeOrder(t, total, writes)
			require.Equal(t, total, b.MustGet("u"))
		}
		assert.Positive(t, merged)
	})
}

func TestASumThatOverflowsFailsOnlyTheWritesThatDoNotFit(t *testing.T) {
	t.Parallel()
	b := newBatcher(t, redistest.Start(t).Client())
	for round := range 10 {
		user := fmt.Sprint(round)
		b.MustAdd(user, quotatest.Usage(1, math.MaxInt64-210))
		writes := sharedWrites(append(unequalUploads, quotatest.Usage(8, math.MaxInt64))...)
		b.together(user, writes, func() {})
		require.NoError(t, cmp.Or(writes[0].err, writes[1].err))
		require.ErrorIs(t, writes[2].err, quota.ErrOverflow)
		require.ErrorIs(t, writes[3].err, quota.ErrOverflow)
		require.Equal(t, quotatest.Usage(4, math.MaxInt64), b.MustGet(user))
	}
}

// The counter was seen and then deleted, so the sum creates it without an EXPIRE.
func TestAMergedWriteCutAtEveryByte(t *testing.T) {
	t.Parallel()
	overTheMatrix(t, func(t *testing.T, setUp setUp, server *redistest.Server, clustered bool) {
		rdb, proxy := setUp.throughAProxy(t, server, clustered)
		b := newBatcher(t, rdb)
		whole := proxy.Measure(func() { b.MustAdd("r0000", quotatest.Usage(7, 3210)) })
		stride, unknowns := 1, 0
		if !fullMatrix && setUp.name != "bare" {
			stride = 11
		}
		for _, side := range []struct {
			name  string
			bytes int
			cut   func(int)
		}{{"q", whole.RequestBytes, proxy.CutRequestAfter}, {"a", whole.ReplyBytes, proxy.CutReplyAfter}} {
			for offset := 0; offset <= side.bytes; offset += stride {
				user := fmt.Sprintf("%s%04d", side.name, offset)
				b.MustAdd(user, upload)
				server.Do("del", b.key(user))
				writes := sharedWrites(unequalUploads...)
				b.together(user, writes, func() { side.cut(offset) })
				proxy.Heal()

				// The files are powers of two, so their sum tells which writes are in it.
				stored := b.MustGet(user)
				var least, most int64
				for _, w := range writes {
					counted := stored.Files&w.delta.Files != 0
					if errors.Is(w.err, quota.ErrOutcomeUnknown) {
						unknowns++
					} else {
						require.Equal(t, w.err == nil, counted, "%s: %v", user, w.err)
					}
					if counted {
						most += w.delta.Bytes
					}
					if w.err == nil {
						least += w.delta.Bytes
					}
				}
				require.True(t, stored.Files <= 7 && least <= stored.Bytes && stored.Bytes <= most, "%s has %+v", user, stored)
			}
		}
		assert.Positive(t, unknowns)
		quotatest.AwaitExpiries(t, server)
	})
}

func TestACounterThatIsCreatedAgainHasItsExpiryOnReturn(t *testing.T) {
	t.Parallel()
	overTheMatrix(t, func(t *testing.T, setUp setUp, server *redistest.Server, clustered bool) {
		for _, oldHost := range []bool{false, true} {
			rdb, proxy := setUp.throughAProxy(t, server, clustered)
			if oldHost {
				proxy.RejectNX()
			}
			b := newBatcher(t, rdb)
			for i, write := range []func(user string){
				func(user string) { b.MustAdd(user, upload) },
				func(user string) { b.MustAdd(user, quota.Usage{}) },
				func(user string) { b.MustAdd(user, quotatest.Usage(0, 5)) },
				func(user string) { b.MustAdd(user, quotatest.Usage(-1, -5)) },
				func(user string) { require.NoError(t, b.Send(t.Context(), user, "e").Err) },
				func(user string) { b.together(user, sharedWrites(unequalUploads...), func() {}) },
				func(user string) {
					_, err := b.Apply(t.Context(), []quota.Event{{User: user, Delta: upload}, {User: user, Delta: upload}})
					require.NoError(t, err)
				},
				func(user string) {
					r, err := b.Reserve(t.Context(), user, upload)
					require.NoError(t, err)
					_, err = r.Commit(t.Context(), upload)
					require.NoError(t, err)
				},
			} {
				user := fmt.Sprint(oldHost, i)
				b.MustAdd(user, upload)
				b.MustAdd(user, upload)
				require.Equal(t, []string{"hincrby", "hincrby"}, proxy.Measure(func() { b.MustAdd(user, upload) }).Commands)
				server.Do("flushall")
				write(user)
				quotatest.AssertTTL(t, quota.DefaultTTL, quotatest.TTL(t, server, b.key(user)))
			}
		}
	})
}

func TestALateExpiryIsRepairedWhenRedisReturns(t *testing.T) {
	t.Parallel()
	s, proxy, server := quotatest.ThroughAProxy(t, quota.RedisOptions{RetryFor: -1})
	s.MustAdd("u", upload)
	increments := proxy.Measure(func() { s.MustAdd("u", upload) })
	server.Do("flushall")
	proxy.GoDownOnCut()
	proxy.CutRequestAfter(increments.RequestBytes + 1)
	assert.Equal(t, upload, s.MustAdd("u", upload))
	require.Equal(t, quota.NoExpiry, quotatest.TTL(t, server, quotatest.KeyOfU))

	proxy.Heal()
	quotatest.AwaitExpiries(t, server)
}

func TestALateExpiryWaitsForReplicas(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	redistest.StartReplica(server)
	for _, oldHost := range []bool{false, true} {
		proxy := redistest.StartProxy(server)
		if oldHost {
			proxy.RejectNX()
		}
		s := quotatest.OnRedis(t, proxy.Client(), quota.RedisOptions{WaitReplicas: 1, WaitTimeout: time.Minute})
		s.MustAdd("u", upload)
		s.MustAdd("u", upload)
		server.Do("flushall")
		sent := proxy.Measure(func() { s.MustAdd("u", upload) }).Commands
		assert.Regexp(t, "^hincrby hincrby wait .*expire wait$", strings.Join(sent, " "))
	}
}

func TestHotCountersStayExactWhileTheirSlotMoves(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 2, 0)
	s := quotatest.OnRedis(t, cluster.Client(), quota.RedisOptions{RetryFor: time.Minute})
	s.MustAdd("u", upload)
	var (
		callers sync.WaitGroup
		moved   atomic.Bool
		added   atomic.Int64
	)
	for range 32 {
		callers.Go(func() {
			for !moved.Load() {
				if _, err := s.Add(t.Context(), "u", upload); assert.NoError(t, err) {
					added.Add(1)
				}
			}
		})
	}
	slot, owner := cluster.Slot(quotatest.KeyOfU)
	for range 4 {
		move := redistest.BeginMove(slot, cluster.Primaries[owner], cluster.Primaries[1-owner])
		move.Key(quotatest.KeyOfU)
		s.MustAdd("u", upload)
		move.Finish()
		cluster.AwaitAgreement()
		owner = 1 - owner
	}
	moved.Store(true)
	callers.Wait()
	assert.Equal(t, uploads(5+added.Load()), s.MustGet("u"))
	quotatest.AssertTTL(t, quota.DefaultTTL, quotatest.TTL(t, cluster.Primaries[owner], quotatest.KeyOfU))
}

func TestApplySumsACountersWritesUnlessOneIsADelete(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	rdb := server.Client()
	s := quotatest.OnRedis(t, rdb, quota.RedisOptions{})
	s.MustAdd("warm-up", upload)
	sent := map[string]int{}
	rdb.AddHook(pipelineHook(func(ctx context.Context, cmds []redis.Cmder, next redis.ProcessPipelineHook) error {
		for _, cmd := range cmds {
			sent[cmd.Name()]++
		}
		return next(ctx, cmds)
	}))
	for user, c := range map[string]struct {
		deltas, totals []int64
		increments     int
	}{
		"uploads": {[]int64{1, 2, 4}, []int64{1, 3, 7}, 2},
		"mixed":   {[]int64{5, -3, 2}, []int64{5, 2, 4}, 6},
	} {
		clear(sent)
		var events []quota.Event
		for i, n := range c.deltas {
			events = append(events, quota.Event{User: user, Delta: quotatest.Uploads(n), ID: fmt.Sprint(i)})
		}
		results, err := s.Apply(t.Context(), events)
		require.NoError(t, err)
		for i, result := range results {
			assert.Equal(t, quotatest.Uploads(c.totals[i]), result.Total, user)
		}
		assert.Equal(t, c.increments, sent["hincrby"], user)
	}
	quotatest.AwaitExpiries(t, server)
}

func TestAnIDIsRememberedThoughItsClaimHasGone(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	rdb := server.Client()
	s := quotatest.OnRedis(t, rdb, quota.RedisOptions{})
	rdb.AddHook(pipelineHook(func(ctx context.Context, cmds []redis.Cmder, next redis.ProcessPipelineHook) error {
		if cmds[0].Name() == "hincrby" {
			server.Do("del", "{u}:e:1")
		}
		return next(ctx, cmds)
	}))
	require.NoError(t, s.Send(t.Context(), "u", "1").Err)
	servertest.Await(t, "the id's mark", func() error { return server.Admin.Get(t.Context(), "{u}:e:1").Err() })
	assert.True(t, s.Send(t.Context(), "u", "1").Duplicate)
	quotatest.AssertTTL(t, 24*time.Hour, quotatest.TTL(t, server, "{u}:e:1"))
}
