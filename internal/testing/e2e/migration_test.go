package e2e_test

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
)

func TestARestartWithAnOldFlagDestroysNothing(t *testing.T) {
	onAFleet(t, func(f *fleet) {
		p := f.start(quota.Both)
		p.upload("u", 10)
		p.step(quota.BothRedisFirst, quota.RedisOnly)
		p.upload("u", 90)

		p.restart(quota.LevelDBOnly)
		p.requireStale("LevelDB is stale")
		p.restart(quota.Both)
		p.requireStale("LevelDB is stale")
		p.sync()
		f.requireRedis("u", 100)
		p.miss("u", upload)
		f.requireRedis("u", 101)
		p.requireStale("LevelDB is stale")

		p.step(quota.BothRedisFirst)
		assert.Empty(f, p.Status().Stale)
		p.sync()
		p.requireLevelDB("u", 101)
	})
}

func TestARestartWithALaterFlagKeepsWhatRedisMissed(t *testing.T) {
	onAFleet(t, func(f *fleet) {
		p := f.start(quota.Both)
		p.upload("u", 10)
		p.whileCutOff(func() { p.upload("u", 40) })
		p.kill()

		p.open(quota.BothRedisFirst)
		p.requireStale("Redis is stale")
		p.sync()
		p.requireLevelDB("u", 50)
		p.upload("u", 1)
		p.step(quota.RedisOnly)
		require.ErrorIs(f, p.Finish(f.Context()), quota.ErrBehind)

		p.step(quota.Both)
		p.sync()
		f.requireRedis("u", 51)
		assert.Empty(f, p.Status().Stale)
	})
}

func TestARestartAfterASyncMayChangeTheLead(t *testing.T) {
	onAFleet(t, func(f *fleet) {
		p := f.startIn(f.withHistory(map[string]int64{"u": 3}), quota.Both)
		assert.True(f, p.Status().Unsynced)
		p.sync()
		assert.False(f, p.Status().Unsynced)
		p.upload("u", 1)
		p.restart(quota.BothRedisFirst)
		assert.Empty(f, p.Status().Stale)
		f.requireRedis("u", 4)
	})
}

func TestANewVolumeZeroesNothing(t *testing.T) {
	onAFleet(t, func(f *fleet) {
		p := f.start(quota.Both)
		p.upload("u", 10)
		p.upload("v", 5)
		require.NoError(f, p.Close())

		p = f.start(quota.Both)
		p.miss("u", upload)
		assert.Equal(f, quota.SyncReport{Counters: 1, Shared: 1, Extra: 1}, p.sync())
		f.requireRedis("u", 11)
		f.requireRedis("v", 5)
	})
}

func TestAVolumeFromABackupLowersNothing(t *testing.T) {
	onAFleet(t, func(f *fleet) {
		p, backup := f.start(quota.Both), f.TempDir()
		p.upload("u", 10)
		require.NoError(f, p.Close())
		require.NoError(f, os.CopyFS(backup, os.DirFS(p.dir)))
		p.open(quota.Both)
		p.upload("u", 40)
		require.NoError(f, p.Close())

		p = f.startIn(backup, quota.Both)
		_, err := p.trySync(quota.Refuse)
		require.ErrorIs(f, err, quota.ErrUnknownCounts)
		assert.Contains(f, p.Status().Stale, "older state")
		p.syncWith(quota.Adopt)
		p.miss("u", upload)
		f.requireRedis("u", 51)
	})
}

func TestCountsOfOlderCodeNeedTheOperatorsWord(t *testing.T) {
	for resolution, want := range map[quota.Resolution][2]int64{quota.AddOnTop: {13, 3}, quota.Adopt: {10, 3}, quota.Overwrite: {10, 0}} {
		onAFleet(t, func(f *fleet) {
			for _, user := range quotatest.Users(300) {
				f.redis.MustAdd(user, uploads(3))
			}
			quotatest.Age(f, time.Hour, f.server)
			p := f.startIn(f.withHistory(map[string]int64{"user0": 10}), quota.LevelDBOnly)
			p.step(quota.Both)
			report, err := p.trySync(quota.Refuse)
			require.ErrorIs(f, err, quota.ErrUnknownCounts)
			assert.Regexp(f, "adopt.*add.*overwrite", err)
			assert.Equal(f, 300, report.Refused)
			require.ErrorIs(f, p.SetMode(quota.BothRedisFirst), quota.ErrBehind)
			f.requireRedis("user0", 3)

			p.syncWith(resolution)
			p.syncWith(resolution)
			p.sync()
			f.requireRedis("user0", want[0])
			f.requireRedis("user299", want[1])
		})
	}
}

func TestAMissedWriteMovesASharedCounterByItself(t *testing.T) {
	onAFleet(t, func(f *fleet) {
		a, b := f.start(quota.Both), f.start(quota.Both)
		a.upload("u", 10)
		b.upload("u", 90)
		b.flush()
		a.miss("u", upload)
		f.requireRedis("u", 101)
		b.miss("u", uploads(-2))
		f.requireRedis("u", 99)
	})
}

func TestAnEventThatIsSentAgainToAnotherProcessCountsOnce(t *testing.T) {
	onAFleet(t, func(f *fleet) {
		for _, p := range []*process{f.start(quota.Both), f.start(quota.Both)} {
			require.NoError(f, p.client.Send(f.Context(), "u", "e").Err)
			p.sync()
		}
		f.requireRedis("u", 1)
	})
}

func TestAFleetWalksTheRunbookUnderTraffic(t *testing.T) {
	onAFleet(t, func(f *fleet) {
		users, history := quotatest.Users(20), map[string]int64{}
		for _, user := range users {
			history[user] = 5
		}
		var (
			processes []*process
			writers   sync.WaitGroup
			sent      [20]atomic.Int64
		)
		traffic, stop := context.WithCancel(f.Context())
		defer writers.Wait()
		defer stop()
		for range 3 {
			p := f.startIn(f.withHistory(history), quota.LevelDBOnly)
			processes = append(processes, p)
			writers.Go(func() {
				for n := 0; pace.Sleep(traffic, time.Millisecond); n++ {
					delta := []int64{2, -1, 1}[n%3]
					if _, err := p.client.Add(f.Context(), users[n%20], uploads(delta)); assert.NoError(f, err) {
						sent[n%20].Add(delta)
					}
				}
			})
		}
		for _, p := range processes {
			p.step(quota.Both)
			p.sync()
			p.sync()
			p.step(quota.BothRedisFirst)
		}
		// One goes all the way back, with a copy of everyone's counts, and on again.
		processes[0].step(quota.RedisOnly, quota.LevelDBOnly, quota.Both)
		processes[0].sync()
		for _, p := range processes {
			p.step(quota.RedisOnly)
			require.NoError(f, p.Finish(f.Context()))
			assert.Zero(f, p.Status().Unsure+p.Status().Refused)
		}
		stop()
		writers.Wait()
		for i, user := range users {
			f.requireRedis(user, 15+sent[i].Load())
		}
		assert.Empty(f, f.server.Admin.Keys(f.Context(), "*:shares:*").Val())
		quotatest.AwaitExpiries(f, f.server)
	})
}

func TestIDsAreNeverMendedWithoutTheirCounts(t *testing.T) {
	onAFleet(t, func(f *fleet) {
		p := f.start(quota.Both)
		p.opts.Owns = func(string) bool { return false }
		p.restart(quota.Both)
		sendAll := func() {
			for _, id := range quotatest.Users(20) {
				require.NoError(f, p.client.Send(f.Context(), "u", id).Err)
			}
		}
		p.whileCutOff(sendAll)
		p.proxy.Heal()
		p.step(quota.BothRedisFirst)
		sendAll()
		f.requireRedis("u", 20)
	})
}

func TestASyncDoesNotUndoAReconciliationOfRedis(t *testing.T) {
	onAFleet(t, func(f *fleet) {
		p := f.start(quota.Both)
		for _, user := range []string{"raised", "lowered", "missed"} {
			p.upload(user, 7)
		}
		p.whileCutOff(func() { p.upload("missed", 2) })
		p.kill()
		correct(f.T, f.store, "raised", 7, 9)
		correct(f.T, f.store, "lowered", 7, 5)
		correct(f.T, f.store, "missed", 7, 9)
		quotatest.Age(f, 2*quota.CorrectionMemory, f.server)

		p.open(quota.Both)
		p.sync()
		p.sync()
		p.miss("raised", upload)
		p.step(quota.BothRedisFirst)
		p.sync()
		for user, want := range map[string]int64{"raised": 10, "lowered": 5, "missed": 9} {
			f.requireRedis(user, want)
			p.requireLevelDB(user, want)
		}
	})
}

func TestReconcilingBothStoresOfAFleetDoublesNothing(t *testing.T) {
	onAFleet(t, func(f *fleet) {
		a, b := f.start(quota.Both), f.start(quota.Both)
		a.upload("u", 10)
		b.upload("u", 90)
		a.flush()
		b.flush()
		correct(f.T, a.leveldb, "u", 10, 100)
		a.sync()
		f.requireRedis("u", 100)
	})
}

// The first release mirrored changes and kept no records. Each LevelDB also has
// history that was never synced.
func TestAnUpgradeInTheMiddleOfAMigration(t *testing.T) {
	onAFleet(t, func(f *fleet) {
		var processes []*process
		for _, had := range []struct{ all, mirrored int64 }{{30, 4}, {20, 20}, {10, 7}} {
			f.redis.MustAdd("u", uploads(had.mirrored))
			processes = append(processes, f.startIn(f.withHistory(map[string]int64{"u": had.all}), quota.LevelDBOnly))
		}
		for _, p := range processes {
			p.restart(quota.Both)
			p.upload("u", 1)
			p.flush()
		}
		processes[0].miss("u", upload)
		assert.Positive(f, processes[0].Status().Refused)
		f.requireRedis("u", 34)

		for _, p := range processes {
			p.syncWith(quota.Adopt)
			p.step(quota.BothRedisFirst)
		}
		f.requireRedis("u", 64)
	})
}

func TestOneProcessUpgradesWithoutAWord(t *testing.T) {
	for _, mode := range []quota.Mode{quota.Both, quota.BothRedisFirst} {
		onAFleet(t, func(f *fleet) {
			f.redis.MustAdd("u", uploads(10))
			p := f.startIn(f.withHistory(map[string]int64{"u": 10}), mode)
			p.upload("u", 1)
			assert.Equal(f, 1, p.sync().Adopted)
			assert.Empty(f, p.Status().Stale)
			p.step(quota.Both, quota.BothRedisFirst)
			f.requireRedis("u", 11)
			p.requireLevelDB("u", 11)
		})
	}
}

func TestARedisThatLostItsDataIsRefilled(t *testing.T) {
	all := func(f *fleet) { f.server.Do("flushall") }
	sinceASnapshot := func(f *fleet) {
		f.server.Kill()
		f.server.Restart()
		f.server.Restricted() // a snapshot has no users
	}
	for name, tc := range map[string]struct {
		lose    func(*fleet)
		noticed bool // by the Switch, before the operator acts
	}{
		"all": {all, false}, "all, noticed": {all, true},
		"since a snapshot": {sinceASnapshot, false}, "since a snapshot, noticed": {sinceASnapshot, true},
		"one counter": {func(f *fleet) { f.server.Do("del", quotatest.KeyOfU) }, false},
	} {
		t.Run(name, func(t *testing.T) {
			onAFleet(t, func(f *fleet) {
				p := f.start(quota.Both)
				p.upload("u", 4)
				p.sync()
				f.server.Do("save")
				p.upload("u", 6)
				p.step(quota.BothRedisFirst)
				p.upload("u", 90)
				p.flush()
				tc.lose(f)
				p.retry("Redis", func() error { _, err := p.client.Get(f.Context(), "u", march1); return err })
				p.upload("u", 1)
				p.flush()
				if tc.noticed {
					p.step(quota.BothRedisFirst) // has it look now
					p.retry("the loss to show", func() error { return unless(p.Status().Stale != "") })
				}

				require.NoError(f, p.ForceMode(f.Context(), quota.Both))
				p.upload("u", 1)
				p.sync()
				p.sync()
				f.requireRedis("u", 102)
				p.requireLevelDB("u", 102)
				assert.Empty(f, p.Status().Stale)
			})
		})
	}
}

func TestCountsThatWereCopiedBackNeverBecomeAShare(t *testing.T) {
	onAFleet(t, func(f *fleet) {
		processes := []*process{f.start(quota.Both), f.start(quota.Both)}
		for _, p := range processes {
			p.upload("u", 10)
			p.step(quota.BothRedisFirst)
			p.upload("u", 1)
		}
		for _, p := range processes {
			p.step(quota.Both)
			p.requireLevelDB("u", 22)
			p.sync()
		}
		f.requireRedis("u", 22)

		f.server.Do("flushall")
		for _, p := range processes {
			p.sync()
		}
		f.requireRedis("u", 22)
	})
}

func TestAFinishedMigrationIsNotAddedAgain(t *testing.T) {
	onAFleet(t, func(f *fleet) {
		p := f.start(quota.Both)
		p.upload("u", 10)
		require.ErrorIs(f, p.Finish(f.Context()), quota.ErrInvalid)
		p.step(quota.RedisOnly)
		require.NoError(f, p.Finish(f.Context()))
		p.client.MustAdd("u", uploads(-10))

		p.restart(quota.Both)
		_, err := p.trySync(quota.Refuse)
		require.ErrorIs(f, err, quota.ErrUnknownCounts)
		f.requireRedis("u", 0)

		p.restart(quota.BothRedisFirst)
		p.syncWith(quota.Adopt)
		p.requireLevelDB("u", 0)
	})
}

func TestAChangeOfAShareCutAtEveryByteNeverCountsTwice(t *testing.T) {
	onAFleet(t, func(f *fleet) {
		proxy := redistest.StartProxy(f.server)
		store := quotatest.RedisStore(f, proxy.Client(), quota.RedisOptions{Scripts: f.scripts})
		add := func(user string) error {
			change := quota.ShareChange{Key: quota.Key{User: user, Day: march1}, Source: "A", Counter: upload, Share: upload, TTL: time.Hour}
			return store.AddShares(f.Context(), []quota.ShareChange{change})[0].Err
		}
		require.NoError(f, add("warm-up"))
		unsure := 0
		for offset := range proxy.Measure(func() { require.NoError(f, add("r0000")) }).RequestBytes {
			user := fmt.Sprintf("q%04d", offset)
			quotatest.On(f, store).MustGet("opens the connection")
			proxy.CutRequestAfter(offset)
			err := add(user)
			proxy.Heal()

			counters, readErr := f.store.Shares(f.Context(), []quota.Key{{User: user, Day: march1}})
			require.NoError(f, readErr)
			value, share := counters[0].Usage, append(counters[0].Shares, quota.Share{})[0]
			require.True(f, value.Files <= share.Files && value.Bytes <= share.Bytes, "%s has %v of %v", user, value, share)
			if share.Unsure {
				unsure++
				require.ErrorIs(f, err, quota.ErrOutcomeUnknown)
			} else {
				require.Equal(f, share.Usage, value, user)
				require.Contains(f, []quota.Usage{{}, upload}, value, user)
			}
		}
		assert.Equal(f, f.scripts, unsure == 0)
		quotatest.AwaitExpiries(f, f.server)
	})
}

func TestARepairWhoseReplyIsLostIsNotMadeAgain(t *testing.T) {
	onAFleet(t, func(f *fleet) {
		other := f.start(quota.Both)
		other.upload("u", 90)
		other.flush()
		p := f.startIn(f.withHistory(map[string]int64{"u": 10}), quota.Both)
		p.proxy.LoseReplyTo(map[bool]string{false: "hincrby", true: "evalsha"}[f.scripts])
		_, err := p.Sync(f.Context())
		require.ErrorIs(f, err, quota.ErrOutcomeUnknown)
		f.requireRedis("u", 100)
		assert.Zero(f, p.sync().Copied)
		f.requireRedis("u", 100)
	})
}

func TestAFleetOnACluster(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 3, 0)
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		opts.Prefix = t.Name()
		for sources := range int64(2) {
			source := memoryStore(t)
			for _, user := range quotatest.Users(300) {
				quotatest.On(t, source).MustAdd(user, upload)
			}
			both, err := quota.NewSwitch(source, quotatest.RedisStore(t, cluster.Client(), opts), quota.Both, &quota.SwitchOptions{Logger: quotatest.Quiet})
			require.NoError(t, err)
			report, err := both.Sync(t.Context())
			require.NoError(t, err)
			assert.Equal(t, 300, report.Copied)

			// A second sync adds nothing. It may still copy expiries, if the first was slow.
			_, err = both.Sync(t.Context())
			require.NoError(t, err)
			require.NoError(t, both.Close())
			found := totals(t, quotatest.RedisStore(t, cluster.Client(), opts))
			assert.Equal(t, slices.Repeat([]quota.Usage{uploads(sources + 1)}, 300), slices.Collect(maps.Values(found)))
		}
	})
}
