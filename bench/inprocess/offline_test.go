package inprocess

import (
	"context"
	"log/slog"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/offline"
)

// An absentee is a store that cannot be reached.
type absentee struct{ quota.Store }

func (absentee) Add(context.Context, quota.Write) quota.Result {
	return quota.Result{Err: quota.ErrUnavailable}
}

func (absentee) Range(context.Context, string, quota.Day, quota.Day) ([]quota.Usage, error) {
	return nil, quota.ErrUnavailable
}

// BenchmarkOffline fills the buffer of offline mode with a million writes of
// 100,000 users. Run it with -benchtime 1x.
func BenchmarkOffline(b *testing.B) {
	users := make([]string, callsPerRound)
	for i := range users {
		users[i] = userID(i % 100_000)
	}
	fill := func(b *testing.B, local quota.Store) {
		store, err := offline.New(absentee{newMemstore(b)}, local, &offline.Options{Logger: slog.New(slog.DiscardHandler)})
		require.NoError(b, err)
		client, err := quota.New(store, nil)
		require.NoError(b, err)

		before := heapInUse()
		rate := addsPerSecond(b, func(user string) error { return errOf(client.Add(b.Context(), user, upload)) }, users)
		b.ReportMetric(rate, "writes/s")
		b.ReportMetric((heapInUse()-before)/callsPerRound, "heap-B/write")
		b.ReportMetric(0, "ns/op")
		require.ErrorIs(b, client.Close(), offline.ErrPending)
	}
	b.Run("memstore", func(b *testing.B) { fill(b, newMemstore(b)) })
	b.Run("leveldb", func(b *testing.B) {
		local, err := leveldbstore.Open(b.TempDir(), nil)
		require.NoError(b, err)
		fill(b, local)
	})
}
