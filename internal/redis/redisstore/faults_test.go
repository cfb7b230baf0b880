package redisstore

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/compactid"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redispipe"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

// around is a hook that steps into the first pipeline with a command of some name.
type around struct {
	name string
	once *sync.Once
	// step must call run with all of cmds, at once or in parts.
	step func(cmds []redis.Cmder, run func([]redis.Cmder))
}

func stepInto(rdb *redis.Client, name string, step func([]redis.Cmder, func([]redis.Cmder))) *redis.Client {
	rdb.AddHook(around{name, new(sync.Once), step})
	return rdb
}

func (around) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (around) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (a around) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) (err error) {
		stepped := false
		if slices.ContainsFunc(cmds, func(c redis.Cmder) bool { return c.Name() == a.name }) {
			a.once.Do(func() { stepped = true })
		}
		if !stepped {
			return next(ctx, cmds)
		}
		a.step(cmds, func(part []redis.Cmder) { err = errors.Join(err, next(ctx, part)) })
		return err
	}
}

// requireCountedOrUnknown repeats w on a server that has lost its increments.
func requireCountedOrUnknown(t *testing.T, server *redistest.Server, w driver.Write) {
	repeat := open(t, server.Client(), false, redispipe.Options{}).Add(t.Context(), w)
	if repeat.Err == nil {
		require.Equal(t, upload, usageOn(t, server), "it says %+v", repeat)
	} else {
		require.ErrorIs(t, repeat.Err, driver.ErrOutcomeUnknown)
	}
}

func TestAnIDIsNotMarkedOnAServerThatLacksItsIncrements(t *testing.T) {
	for _, replicas := range []int{0, 1} {
		t.Run(fmt.Sprint("replicas=", replicas), func(t *testing.T) {
			inBothForms(t, func(t *testing.T, w driver.Write) {
				primary := redistest.Start(t)
				replica := redistest.StartReplica(primary)
				proxy := redistest.StartProxy(primary)
				rdb := stepInto(proxy.Client(), "hincrby", func(cmds []redis.Cmder, run func([]redis.Cmder)) {
					primary.Do("set", "barrier", 1)
					servertest.Await(t, "the replica to have the claim", func() error { return replica.Admin.Get(t.Context(), "barrier").Err() })
					replica.Do("replicaof", "no", "one")
					run(cmds)
					primary.Kill()
					proxy.SwitchTo(replica)
				})
				s := open(t, rdb, false, redispipe.Options{Replicas: replicas, ReplicaTimeout: time.Millisecond})
				first := s.Add(t.Context(), w)
				assert.Equal(t, replicas > 0, errors.Is(first.Err, driver.ErrOutcomeUnknown))
				require.NoError(t, s.Close())
				requireCountedOrUnknown(t, replica, w)
			})
		})
	}
}

func TestAnIDThatTheReplicaConfirmedIsMarkedAfterAFailover(t *testing.T) {
	inBothForms(t, func(t *testing.T, w driver.Write) {
		primary := redistest.Start(t)
		replica := redistest.StartReplica(primary)
		proxy := redistest.StartProxy(primary)
		rdb := stepInto(proxy.Client(), "hincrby", func(cmds []redis.Cmder, run func([]redis.Cmder)) {
			run(cmds)
			primary.Kill()
			replica.Do("replicaof", "no", "one")
			proxy.SwitchTo(replica)
		})
		s := open(t, rdb, false, redispipe.Options{Replicas: 1, ReplicaTimeout: 5 * time.Second})
		require.NoError(t, s.Add(t.Context(), w).Err)
		require.NoError(t, s.Close())
		assert.Equal(t, driver.Result{Total: upload, Duplicate: true}, open(t, replica.Client(), false, redispipe.Options{}).Add(t.Context(), w))
	})
}

func TestADuplicateWaitsForTheReplicasOfItsFirstTry(t *testing.T) {
	inBothForms(t, func(t *testing.T, w driver.Write) {
		s := open(t, redistest.Start(t).Client(), false, redispipe.Options{Replicas: 1, ReplicaTimeout: time.Millisecond, RetryFor: -1})
		for range 2 {
			require.ErrorIs(t, s.Add(t.Context(), w).Err, driver.ErrOutcomeUnknown)
		}
	})
}

// fillsBetweenTheHalves returns a store whose server runs out of memory after the
// first increment of the first write.
func fillsBetweenTheHalves(t *testing.T, server *redistest.Server) *Store {
	return open(t, stepInto(server.Client(), "hincrby", func(cmds []redis.Cmder, run func([]redis.Cmder)) {
		run(cmds[:1])
		server.Do("config", "set", "maxmemory", 1)
		run(cmds[1:])
	}), false, redispipe.Options{})
}

func TestHalfAWriteIsUndoneWhenAFullServerHasRoomAgain(t *testing.T) {
	inBothForms(t, func(t *testing.T, w driver.Write) {
		server := redistest.Start(t)
		s := fillsBetweenTheHalves(t, server)
		require.ErrorIs(t, s.Add(t.Context(), w).Err, driver.ErrOutcomeUnknown)
		require.Equal(t, driver.Usage{Files: 1}, usageOn(t, server))
		server.Do("config", "set", "maxmemory", 0)
		require.NoError(t, s.Close())
		require.Zero(t, usageOn(t, server))
		assert.Equal(t, driver.Result{Total: upload}, open(t, server.Client(), false, redispipe.Options{}).Add(t.Context(), w))
	})
	t.Run("no id", func(t *testing.T) {
		server := redistest.Start(t)
		s := fillsBetweenTheHalves(t, server)
		require.ErrorIs(t, s.Add(t.Context(), driver.Write{Key: keyOfU, Delta: upload}).Err, driver.ErrOutcomeUnknown)
		server.Do("config", "set", "maxmemory", 0)
		require.NoError(t, s.Close())
		assert.Zero(t, usageOn(t, server))
	})
}

func TestAnIDIsMarkedWhenAFullServerHasRoomAgain(t *testing.T) {
	inBothForms(t, func(t *testing.T, w driver.Write) {
		server := redistest.Start(t)
		s := open(t, stepInto(server.Client(), "hincrby", func(cmds []redis.Cmder, run func([]redis.Cmder)) {
			run(cmds)
			server.Do("config", "set", "maxmemory", 1)
		}), false, redispipe.Options{})
		require.NoError(t, s.Add(t.Context(), w).Err)
		server.Do("config", "set", "maxmemory", 0)
		assert.Equal(t, driver.Result{Total: upload, Duplicate: true}, s.Add(t.Context(), w))
	})
}

func TestHalfAWriteIsNotUndoneOnAServerThatLacksIt(t *testing.T) {
	old, successor := redistest.Start(t), redistest.Start(t)
	old.Do("hset", counterOfU, BytesField, int64(math.MaxInt64))
	proxy := redistest.StartProxy(old)
	s := open(t, stepInto(proxy.Client(), "hincrby", func(cmds []redis.Cmder, run func([]redis.Cmder)) {
		run(cmds)
		proxy.SwitchTo(successor)
	}), false, redispipe.Options{})
	require.ErrorIs(t, s.Add(t.Context(), driver.Write{Key: keyOfU, Delta: upload}).Err, driver.ErrOutcomeUnknown)
	assert.Zero(t, usageOn(t, successor))
}

func TestTheDeletionOfAClaimIsNotSentAgain(t *testing.T) {
	server := redistest.Start(t)
	proxy := redistest.StartProxy(server)
	s := open(t, stepInto(proxy.Client(), "del", func(cmds []redis.Cmder, run func([]redis.Cmder)) {
		proxy.LoseReplyTo("del")
		run(cmds)
		server.Do("set", "id", valueCounted) // by another writer
	}), false, redispipe.Options{})
	server.Do("set", "id", "?1")
	s.deleteOwn(t.Context(), map[string]string{"id": "?1"})
	assert.Equal(t, valueCounted, server.Admin.Get(t.Context(), "id").Val())
}

func TestAWriteWhoseReplyWasLostIsUnknownToItsRepeat(t *testing.T) {
	inBothForms(t, func(t *testing.T, w driver.Write) {
		server := redistest.Start(t)
		proxy := redistest.StartProxy(server)
		s := open(t, proxy.Client(), false, redispipe.Options{})
		proxy.LoseReplyTo("hincrby")
		for range 2 {
			require.ErrorIs(t, s.Add(t.Context(), w).Err, driver.ErrOutcomeUnknown)
		}
		assert.Equal(t, upload, usageOn(t, server))
	})
}

func TestAClaimWhoseReplyWasLostIsStillOurs(t *testing.T) {
	inBothForms(t, func(t *testing.T, w driver.Write) {
		proxy := redistest.StartProxy(redistest.Start(t))
		proxy.LoseReplyTo(map[int]string{inKey: "set", inSet: "rpush"}[formOf(w.ID)])
		assert.Equal(t, driver.Result{Total: upload}, open(t, proxy.Client(), false, redispipe.Options{}).Add(t.Context(), w))
	})
}

func TestACancelledWriteThatWasNotSentGetsTheContextsError(t *testing.T) {
	for _, scripts := range []bool{false, true} {
		inBothForms(t, func(t *testing.T, w driver.Write) {
			server := redistest.Start(t)
			proxy := redistest.StartProxy(server)
			proxy.SetDown(true)
			ctx, cancel := context.WithCancel(t.Context())
			returned := make(chan struct{})
			s := open(t, proxy.Client(), scripts, redispipe.Options{OnBatch: func(int, int) {
				cancel()
				<-returned
			}})
			result := s.Add(ctx, w)
			proxy.SetDown(false)
			close(returned)
			require.ErrorIs(t, result.Err, context.Canceled)
			require.NotErrorIs(t, result.Err, driver.ErrOutcomeUnknown)
			require.NoError(t, s.Close())
			assert.Empty(t, server.Admin.Keys(t.Context(), "*").Val())
		})
	}
}

func TestACancelledWriteThatWasSentIsUnknown(t *testing.T) {
	inBothForms(t, func(t *testing.T, w driver.Write) {
		ctx, cancel := context.WithCancel(t.Context())
		returned := make(chan struct{})
		s := open(t, stepInto(redistest.Start(t).Client(), "hincrby", func(cmds []redis.Cmder, run func([]redis.Cmder)) {
			run(cmds)
			cancel()
			<-returned
		}), false, redispipe.Options{})
		result := s.Add(ctx, w)
		close(returned)
		require.ErrorIs(t, result.Err, driver.ErrOutcomeUnknown)
		assert.Equal(t, driver.Result{Total: upload, Duplicate: true}, s.Add(t.Context(), w))
	})
}

func TestAUserWhoMayNotAddToSetsCountsNoCompactID(t *testing.T) {
	for _, forbidden := range []string{"sadd", "pexpire"} {
		server := redistest.Start(t)
		login := server.Restricted()
		server.Do("acl", "setuser", login.Username, "-"+forbidden)
		s := open(t, redistest.Dial(t, login), false, redispipe.Options{})
		err := s.Add(t.Context(), uploads(0, 1)[0]).Err
		require.ErrorIs(t, err, driver.ErrUnavailable)
		assert.Contains(t, strings.ToLower(err.Error()), forbidden)
		assert.Zero(t, server.Admin.DBSize(t.Context()).Val())

		server.Do("acl", "setuser", login.Username, "+"+forbidden)
		assert.Equal(t, driver.Result{Total: upload}, s.Add(t.Context(), uploads(0, 1)[0]))
	}
}

func TestAMarkThatIsCutOffIsSentAgainIfTheServerIsKnownToBeTheSame(t *testing.T) {
	for rule, want := range map[string]error{"+info": nil, "-info": driver.ErrOutcomeUnknown} {
		inBothForms(t, func(t *testing.T, w driver.Write) {
			server := redistest.Start(t)
			proxy := redistest.StartProxy(server)
			login := server.Restricted()
			server.Do("acl", "setuser", login.Username, rule)
			login.Addr = proxy.Addr
			s := open(t, stepInto(redistest.Dial(t, login), "hincrby", func(cmds []redis.Cmder, run func([]redis.Cmder)) {
				run(cmds)
				proxy.CutRequestAfter(0)
			}), false, redispipe.Options{})
			require.NoError(t, s.Add(t.Context(), w).Err)
			require.ErrorIs(t, s.Add(t.Context(), w).Err, want, rule)
			assert.Equal(t, upload, usageOn(t, server))
		})
	}
}

// deadClaim leaves what a process leaves that dies after its claim and first increment.
func deadClaim(server *redistest.Server, w driver.Write) {
	if id, compact := compactid.Parse(w.ID); compact {
		server.Do("rpush", "u:claims:1", newEntry(entryClaim, []int64{id.Hash}))
	} else {
		server.Do("set", "u:e:"+w.ID, "?1")
	}
	server.Do("hset", counterOfU, FilesField, 1)
}

func TestTheClaimOfADeadProcessIsUnknownAndItsCounterGetsAnExpiry(t *testing.T) {
	inBothForms(t, func(t *testing.T, w driver.Write) {
		t.Parallel()
		s, server := start(t)
		deadClaim(server, w)
		require.ErrorIs(t, s.Add(t.Context(), w).Err, driver.ErrOutcomeUnknown)
		assert.Positive(t, server.Admin.TTL(t.Context(), counterOfU).Val())
	})
}

func TestAClaimedIDStaysUnknownIfTheServerThenGoesAway(t *testing.T) {
	inBothForms(t, func(t *testing.T, w driver.Write) {
		server := redistest.Start(t)
		proxy := redistest.StartProxy(server)
		deadClaim(server, w)
		s := open(t, stepInto(proxy.Client(), "hmget", func(cmds []redis.Cmder, run func([]redis.Cmder)) {
			run(cmds)
			proxy.SetDown(true)
		}), false, redispipe.Options{RetryFor: -1})
		require.ErrorIs(t, s.Add(t.Context(), w).Err, driver.ErrOutcomeUnknown)
	})
}

func TestAnIDWhoseClaimGoesWhileWeLookIsClaimedAgain(t *testing.T) {
	server := redistest.Start(t)
	server.Do("set", "u:e:event", "?1")
	s := open(t, stepInto(server.Client(), "get", func(cmds []redis.Cmder, run func([]redis.Cmder)) {
		server.Do("del", "u:e:event")
		run(cmds)
	}), false, redispipe.Options{})
	require.NoError(t, s.Add(t.Context(), driver.Write{Key: keyOfU, Delta: upload, ID: "event"}).Err)
	assert.Equal(t, upload, usageOn(t, server))
}

func TestAMarkWhoseReplyWasLostIsNotOverwritten(t *testing.T) {
	server := redistest.Start(t)
	proxy := redistest.StartProxy(server)
	login := server.Restricted() // which may not ask who the server is
	login.Addr = proxy.Addr
	s := open(t, stepInto(redistest.Dial(t, login), "hincrby", func(cmds []redis.Cmder, run func([]redis.Cmder)) {
		run(cmds)
		proxy.LoseReplyTo("set")
	}), false, redispipe.Options{})
	require.NoError(t, s.Add(t.Context(), driver.Write{Key: keyOfU, Delta: upload, ID: "event"}).Err)
	require.NoError(t, s.Close())
	assert.Equal(t, valueCounted, server.Admin.Get(t.Context(), "u:e:event").Val())
}

func TestACorrectionThatMayYetArriveKeepsItsLock(t *testing.T) {
	server := redistest.Start(t)
	proxy := redistest.StartProxy(server)
	s := open(t, proxy.Client(), false, redispipe.Options{})
	correct := func() error {
		addOne := func(driver.Value, bool) (driver.Usage, error) { return upload, nil }
		return s.Correct(t.Context(), []Correction{{keyOfU, addOne}}, time.Hour)[0]
	}
	require.NoError(t, correct())
	assert.Zero(t, server.Admin.Exists(t.Context(), "u:lock:").Val())
	proxy.LoseReplyTo("hincrby")
	require.ErrorIs(t, correct(), driver.ErrOutcomeUnknown)
	assert.EqualValues(t, 1, server.Admin.Exists(t.Context(), "u:lock:").Val())
}
