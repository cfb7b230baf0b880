package upgrade_test

import (
	"flag"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/progress"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/offline"
	"github.com/quota/quota/reconcile"
)

const v3 golden = "v3"

var update = flag.Bool("update", false, "write testdata/v3 anew; never once it is released")

// openUploads are enough for LevelDB to give each a key of its own.
const openUploads = 40

var goldenPosition = progress.Position{
	Topic: progress.Topic{Cluster: "cluster", Name: "binlog", ID: "topic"}, Group: "quota", Partition: 1, Partitions: 2,
	Rules: progress.Rules{
		Tables: []string{"files"}, Where: []string{"status=active"}, Columns: "user=owner", UserPattern: "(.*)", SourceZone: "UTC",
		UploadDay: true, UploadsOnly: true,
	},
	Origin: progress.Origin{Offset: 5, Time: onMarch1(1)}, Offset: 70,
	Sent: onMarch1(2), Written: onMarch1(3), Through: onMarch1(4), Latest: onMarch1(5), Quiet: onMarch1(6),
	Seen:  progress.Seen{Rows: true, Heartbeats: true, Rewrite: onMarch1(7), HardDelete: onMarch1(8)},
	Table: "media.files", Since: onMarch1(9), Retired: true,
}

func onMarch1(hour int) time.Time { return march1.Start(time.UTC).Add(time.Duration(hour) * time.Hour) }

// The golden data is a LevelDB with running totals, open uploads and a consumer's position,
// which mirrors to a Redis with totals of its own. With them come an offline buffer with a
// delete pending, a file that was summed, and the report of a run that seeded a total.
func TestGoldenDataOfVersion3(t *testing.T) {
	if *update {
		writeVersion3(t)
	}
	t.Run("leveldb", func(t *testing.T) { checkVersion3(t, openLevelDB(t, v3.copyOf(t, "leveldb")), 0) })
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		checkVersion3(t, v3.redis(t, opts), 10)

		// The shares keep a sync from adding the same counts again.
		remote := v3.redis(t, opts)
		stores, err := quota.NewSwitch(openLevelDB(t, v3.copyOf(t, "leveldb")), remote, quota.Both, &quota.SwitchOptions{Logger: quotatest.Quiet})
		require.NoError(t, err)
		defer stores.Close()
		_, err = stores.Sync(t.Context())
		require.NoError(t, err)
		checkVersion3(t, remote, 10)

		assert.Equal(t, quotatest.Usage(3, 30), totalOf(t, remote, "seeded"))
		_, err = reconcile.Undo(t.Context(), remote, &reconcile.Options{Apply: true}, filepath.Join(v3.copyOf(t, "."), "report.jsonl"))
		require.NoError(t, err)
		assert.Zero(t, totalOf(t, remote, "seeded"))

		buffered, err := offline.New(remote, openLevelDB(t, v3.copyOf(t, "buffer")), &offline.Options{Logger: quotatest.Quiet, Now: clocktest.New().Now})
		require.NoError(t, err)
		require.NoError(t, buffered.Flush(t.Context()))
		assert.Equal(t, quotatest.Uploads(-1), totalOf(t, remote, "pending"))
		assert.Equal(t, []quota.Usage{{}}, dayOf(t, remote, "pending", march1))
		require.NoError(t, buffered.Close())
	})
}

// checkVersion3 expects the LevelDB's data, and so many uploads of others for user 42.
func checkVersion3(t *testing.T, store quota.Store, others int64) {
	client := withTotals(t, store)
	require.NoError(t, client.Check(t.Context()))
	assert.ErrorIs(t, quotatest.On(t, store).Check(t.Context()), quota.ErrSettings)

	results, err := client.Apply(t.Context(), goldenEvents)
	require.NoError(t, err)
	for _, result := range results {
		assert.True(t, result.Duplicate)
	}
	assert.Zero(t, v3.ingest(t, client).Events)
	assert.Equal(t, []quota.Usage{quotatest.Uploads(3 + others)}, dayOf(t, store, "42", march1))
	assert.Equal(t, quotatest.Uploads(2+others), totalOf(t, store, "42"))
	assert.Equal(t, quotatest.Usage(2000, 2000), totalOf(t, store, "rows"))

	room, err := client.Resume(t.Context(), "holder", "7")
	require.NoError(t, err)
	_, err = room.Commit(t.Context(), quotatest.Upload)
	require.NoError(t, err)
	allowances, err := client.Remaining(t.Context(), "holder")
	require.NoError(t, err)
	assert.EqualValues(t, 1, allowances[0].Used)
	assert.EqualValues(t, openUploads-1, allowances[0].Held)

	record, err := progress.Read(t.Context(), store)
	require.NoError(t, err)
	assert.Equal(t, []progress.Position{goldenPosition}, record.Positions)
}

var goldenEvents = []quota.Event{
	{User: "42", ID: "album", Delta: quotatest.Uploads(3)},
	{User: "42", ID: "delete", Delta: quotatest.Uploads(-1)},
}

func writeVersion3(t *testing.T) {
	require.NoError(t, os.RemoveAll(v3.path(".")))
	require.NoError(t, os.MkdirAll(v3.path("inputs"), 0o755))
	require.NoError(t, os.WriteFile(v3.path("inputs/many.csv"), []byte("user,day,bytes\n"+strings.Repeat("rows,2026-03-01,1\n", 2000)), 0o644))

	server := redistest.Start(t)
	remote := quotatest.RedisStore(t, server.Client(), quota.RedisOptions{TTL: goldenTTL})
	direct := withTotals(t, remote)
	require.NoError(t, direct.Check(t.Context()))
	_, err := reconcile.Run(t.Context(), remote, &reconcile.Options{Totals: true, AsOf: time.Now(), Apply: true, Journal: v3.path("report.jsonl")},
		reconcile.Stream(nil, "totals.csv", strings.NewReader("user,files,bytes\nseeded,3,30\n")))
	require.NoError(t, err)
	_, err = direct.Add(t.Context(), "42", quotatest.Uploads(10))
	require.NoError(t, err)

	writeMirroredLevelDB(t, remote)
	require.NoError(t, os.WriteFile(v3.path("redis.jsonl"), dump(t, server), 0o644))

	server.Kill()
	away := quotatest.RedisStore(t, server.Client(), quota.RedisOptions{RetryFor: -1})
	buffered, err := offline.New(away, openLevelDB(t, v3.path("buffer")), &offline.Options{Logger: quotatest.Quiet, Now: clocktest.New().Now})
	require.NoError(t, err)
	_, err = withTotals(t, buffered).Add(t.Context(), "pending", quotatest.Uploads(-1))
	require.NoError(t, err)
	require.ErrorIs(t, buffered.Close(), offline.ErrPending)

	for _, name := range []string{"leveldb/LOG", "leveldb/LOCK", "buffer/LOG", "buffer/LOCK"} {
		require.NoError(t, os.Remove(v3.path(name)))
	}
}

func writeMirroredLevelDB(t *testing.T, remote quota.Store) {
	stores, err := quota.NewSwitch(openLevelDB(t, v3.path("leveldb")), remote, quota.LevelDBOnly, &quota.SwitchOptions{Logger: quotatest.Quiet})
	require.NoError(t, err)
	client := withTotals(t, stores)
	require.NoError(t, client.Check(t.Context()))
	_, err = client.Apply(t.Context(), goldenEvents)
	require.NoError(t, err)
	v3.ingest(t, client)
	for id := range openUploads {
		_, err = client.ReserveAs(t.Context(), "holder", strconv.Itoa(id), quotatest.Upload, time.Hour)
		require.NoError(t, err)
	}
	record, err := progress.Read(t.Context(), stores)
	require.NoError(t, err)
	require.NoError(t, record.Put(t.Context(), []progress.Position{goldenPosition}))

	require.NoError(t, stores.SetMode(quota.Both))
	_, err = stores.SyncWith(t.Context(), quota.AddOnTop)
	require.NoError(t, err)
	require.NoError(t, stores.Close())
}

func withTotals(t *testing.T, store quota.Store) *quota.Client {
	client, err := quota.New(store, &quota.Options{
		KeepTotals: true, UploadsOnly: true, Limits: quotatest.Limits(quota.MaxFiles(100).InTotal()),
		Now: clocktest.New().Now, Logger: quotatest.Quiet,
	})
	require.NoError(t, err)
	return client
}

func totalOf(t *testing.T, store quota.Store, user string) quota.Usage {
	total, err := withTotals(t, store).Total(t.Context(), user)
	require.NoError(t, err)
	return total
}
