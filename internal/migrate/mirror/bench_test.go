package mirror_test

import (
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/leveldbstore"
)

// BenchmarkSwitchLatency times Add in LevelDBOnly, and in Both with a real Redis
// that is frozen or healthy. A second LevelDBOnly is the control, which shows
// the noise. They take turns in random order, because one's compactions run
// into the next one's turn. A turn is 8,000 calls over 100,000 users.
func BenchmarkSwitchLatency(b *testing.B) {
	for _, load := range []struct {
		name    string
		callers int
	}{{"1 caller", 1}, {"16 callers", 16}} {
		b.Run(load.name, func(b *testing.B) {
			hung, healthy := redistest.Start(b), redistest.Start(b)
			names := []string{"only", "hung", "healthy", "control"}
			switches := []*quota.Switch{
				switchOnLevelDB(b, healthy, quota.LevelDBOnly), switchOnLevelDB(b, hung, quota.Both),
				switchOnLevelDB(b, healthy, quota.Both), switchOnLevelDB(b, healthy, quota.LevelDBOnly),
			}
			hung.Hang()
			defer hung.Resume()
			users, took := quotatest.Users(100_000), make([][]time.Duration, len(switches))
			for b.Loop() {
				for _, i := range rand.Perm(len(switches)) {
					took[i] = append(took[i], switchTimeAdds(b, switches[i], users, load.callers)...)
					require.NoError(b, switches[2].Flush(b.Context()))
				}
			}
			require.Positive(b, switches[1].Status().Missed, "too short a run to meet the outage")

			p99 := make([]float64, len(took))
			for i, times := range took {
				slices.Sort(times)
				p99[i] = float64(times[len(times)*99/100]) / float64(time.Microsecond)
				if i > 0 {
					b.ReportMetric(p99[i]/p99[0], names[i]+"/only")
				}
			}
			b.ReportMetric(p99[0], "only-p99-µs")
			b.ReportMetric(0, "ns/op")
		})
	}
}

func switchOnLevelDB(b *testing.B, server *redistest.Server, mode quota.Mode) *quota.Switch {
	quiet := slog.New(slog.DiscardHandler)
	leveldb, err := leveldbstore.Open(b.TempDir(), nil)
	require.NoError(b, err)
	follower, err := quota.NewRedisStore(redistest.Dial(b, &redis.Options{Addr: server.Addr}), &quota.RedisOptions{Logger: quiet})
	require.NoError(b, err)
	s, err := quota.NewSwitch(leveldb, follower, mode, &quota.SwitchOptions{Logger: quiet})
	require.NoError(b, err)
	b.Cleanup(func() { assert.NoError(b, s.Close()) })
	return s
}

func switchTimeAdds(b *testing.B, s *quota.Switch, users []string, callers int) []time.Duration {
	client, err := quota.New(s, nil)
	require.NoError(b, err)
	took := make([]time.Duration, 8000)
	var running sync.WaitGroup
	for share := range slices.Chunk(took, len(took)/callers) {
		running.Go(func() {
			for i := range share {
				user, began := users[rand.IntN(len(users))], time.Now()
				_, err := client.Add(b.Context(), user, switchUpload)
				if share[i] = time.Since(began); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	running.Wait()
	return took
}
