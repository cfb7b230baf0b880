package upgrade_test

import (
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/offline"
	"github.com/quota/quota/reconcile"
)

var update = flag.Bool("update", false, "write "+golden+" anew; never once it is released")

const (
	golden = checkout + "/testdata/v2"
	// A migration's records lapse after two TTLs on the real clock.
	goldenTTL = 50 * 365 * 24 * time.Hour
)

var march1 = quota.DayOf(clocktest.New().Now())

// The golden data is a LevelDB that mirrors to a Redis with counts of its own, an
// offline buffer with a write pending, the inputs that were counted, and a report.
func TestGoldenDataOfVersion2(t *testing.T) {
	if *update {
		writeGolden(t)
	}
	t.Run("leveldb", func(t *testing.T) { checkGolden(t, openLevelDB(t, copyOfGolden(t, "leveldb")), 0) })
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		remote := goldenRedis(t, opts)
		stores, err := quota.NewSwitch(openLevelDB(t, copyOfGolden(t, "leveldb")), remote, quota.Both, &quota.SwitchOptions{Logger: quotatest.Quiet})
		require.NoError(t, err)
		defer stores.Close()
		report, err := stores.Sync(t.Context())
		require.NoError(t, err)
		assert.Equal(t, 1, report.Shared, "the shares tell the LevelDB's counts from the others")
		checkGolden(t, remote, 10)

		_, err = reconcile.Undo(t.Context(), remote, &reconcile.Options{Apply: true}, filepath.Join(copyOfGolden(t, "."), "report.jsonl"))
		require.NoError(t, err)
		assert.Equal(t, []quota.Usage{quotatest.Upload}, dayOf(t, remote, "corrected", march1.AddDays(-1)))

		buffered, err := offline.New(remote, openLevelDB(t, copyOfGolden(t, "buffer")), &offline.Options{Logger: quotatest.Quiet, Now: clocktest.New().Now})
		require.NoError(t, err)
		require.NoError(t, buffered.Flush(t.Context()))
		assert.Equal(t, []quota.Usage{quotatest.Upload}, dayOf(t, remote, "pending", march1))
		require.NoError(t, buffered.Close())
	})
}

// checkGolden expects the LevelDB's data, and so many uploads of others for user 42.
func checkGolden(t *testing.T, store quota.Store, others int64) {
	client := quotatest.On(t, store, quota.MaxFiles(100))
	want := map[string]quota.Usage{
		"42": quotatest.Uploads(2 + others), "rows": quotatest.Usage(2000, 2000), "few": quotatest.Usage(2, 2), "7": quotatest.Usage(1, 100),
	}
	assert.True(t, client.Send(t.Context(), "42", "photo-1").Duplicate)
	assert.Zero(t, ingestGolden(t, client.Client).Events)
	for user, usage := range want {
		assert.Equal(t, usage, client.MustGet(user), user)
	}

	_, err := client.ReserveAs(t.Context(), "42", "committed", quotatest.Upload, 0)
	assert.ErrorIs(t, err, quota.ErrIDUsed)
	held, err := client.Resume(t.Context(), "holder", "open")
	require.NoError(t, err)
	assert.WithinDuration(t, client.Now().Add(time.Hour), held.Until(), 0)

	elsewhere, err := quota.New(store, &quota.Options{Location: time.FixedZone("+08:00", 8*60*60)})
	require.NoError(t, err)
	assert.ErrorIs(t, elsewhere.Check(t.Context()), quota.ErrSettings)
}

func writeGolden(t *testing.T) {
	require.NoError(t, os.RemoveAll(golden))
	require.NoError(t, os.MkdirAll(golden+"/inputs", 0o755))
	for name, text := range map[string]string{
		"many.csv": "user,day,bytes\n" + strings.Repeat("rows,2026-03-01,1\n", 2000),
		"few.csv":  "user,day,bytes\n" + strings.Repeat("few,2026-03-01,1\n", 2),
		"maxwell.jsonl": `{"database":"media","table":"files","type":"insert","ts":1772366400,"xid":1,"commit":true,` +
			`"data":{"id":1,"user_id":7,"size":100}}` + "\n",
	} {
		require.NoError(t, os.WriteFile(filepath.Join(golden, "inputs", name), []byte(text), 0o644))
	}

	server := redistest.Start(t)
	remote := quotatest.RedisStore(t, server.Client(), quota.RedisOptions{TTL: goldenTTL})
	direct := quotatest.On(t, remote)
	direct.MustAdd("42", quotatest.Uploads(10))
	require.NoError(t, remote.Add(t.Context(), quota.Write{Key: quota.Key{User: "corrected", Day: march1.AddDays(-1)}, Delta: quotatest.Upload}).Err)
	_, err := reconcile.Run(t.Context(), remote, &reconcile.Options{To: march1.AddDays(-1), Apply: true, Journal: golden + "/report.jsonl"},
		reconcile.Stream(nil, "totals.csv", strings.NewReader("user,day,files,bytes\ncorrected,2026-02-28,3,30\n")))
	require.NoError(t, err)

	local := openLevelDB(t, golden+"/leveldb")
	stores, err := quota.NewSwitch(local, remote, quota.LevelDBOnly, &quota.SwitchOptions{Logger: quotatest.Quiet})
	require.NoError(t, err)
	client := quotatest.On(t, stores)
	require.NoError(t, client.Send(t.Context(), "42", "photo-1").Err)
	room, err := client.ReserveAs(t.Context(), "42", "committed", quotatest.Upload, 0)
	require.NoError(t, err)
	_, err = room.Commit(t.Context(), quotatest.Upload)
	require.NoError(t, err)
	ingestGolden(t, client.Client)
	require.NoError(t, cmp.Or(stores.SetMode(quota.Both), client.Check(t.Context())))
	_, err = stores.SyncWith(t.Context(), quota.AddOnTop)
	require.NoError(t, err)
	for _, c := range []quotatest.Subject{client, direct} { // holds are not mirrored
		_, err = c.ReserveAs(t.Context(), "holder", "open", quotatest.Upload, time.Hour)
		require.NoError(t, err)
	}
	require.NoError(t, stores.Close())
	require.NoError(t, os.WriteFile(golden+"/redis.jsonl", dump(t, server), 0o644))

	server.Kill()
	away := quotatest.RedisStore(t, server.Client(), quota.RedisOptions{RetryFor: -1})
	buffered, err := offline.New(away, openLevelDB(t, golden+"/buffer"), &offline.Options{Logger: quotatest.Quiet, Now: clocktest.New().Now})
	require.NoError(t, err)
	quotatest.On(t, buffered).MustAdd("pending", quotatest.Upload)
	require.ErrorIs(t, buffered.Close(), offline.ErrPending)

	for _, name := range []string{"leveldb/LOG", "leveldb/LOCK", "buffer/LOG", "buffer/LOCK"} {
		require.NoError(t, os.Remove(filepath.Join(golden, name)))
	}
}

func ingestGolden(t *testing.T, client *quota.Client) ingest.Summary {
	in, err := ingest.New(client, &ingest.Options{Logger: quotatest.Quiet})
	require.NoError(t, err)
	require.NoError(t, in.Files(t.Context(), golden+"/inputs"))
	return in.Summary()
}

// dump returns the commands that make the server's keys, as lines of JSON.
func dump(t *testing.T, server *redistest.Server) (lines []byte) {
	ctx, rdb := t.Context(), server.Admin
	for _, key := range slices.Sorted(slices.Values(rdb.Keys(ctx, "*").Val())) {
		var write []string
		switch kind := rdb.Type(ctx, key).Val(); kind {
		case "string":
			write = []string{"SET", key, rdb.Get(ctx, key).Val()}
		case "set":
			write = append([]string{"SADD", key}, rdb.SMembers(ctx, key).Val()...)
		case "list":
			write = append([]string{"RPUSH", key}, rdb.LRange(ctx, key, 0, -1).Val()...)
		case "hash":
			write = []string{"HSET", key}
			fields := rdb.HGetAll(ctx, key).Val()
			for _, field := range slices.Sorted(maps.Keys(fields)) {
				write = append(write, field, fields[field])
			}
		default:
			require.Fail(t, "no way to write a "+kind, key)
		}
		require.True(t, utf8.ValidString(strings.Join(write, " ")), "JSON would change %q", write)
		for _, args := range [][]string{write, {"PEXPIRE", key, fmt.Sprint(quotatest.TTL(t, server, key).Milliseconds())}} {
			line, err := json.Marshal(args)
			require.NoError(t, err)
			lines = append(append(lines, line...), '\n')
		}
	}
	return lines
}

func goldenRedis(t *testing.T, opts quota.RedisOptions) quota.Store {
	server := redistest.Start(t)
	server.Load(golden + "/redis.jsonl")
	opts.TTL = goldenTTL
	return quotatest.RedisStore(t, server.Client(), opts)
}

func copyOfGolden(t *testing.T, name string) string {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS(filepath.Join(golden, name))))
	return dir
}

func openLevelDB(t *testing.T, dir string) quota.Store {
	store, err := leveldbstore.Open(dir, &leveldbstore.Options{TTL: goldenTTL, Now: clocktest.New().Now})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	return store
}

func dayOf(t *testing.T, store quota.Store, user string, day quota.Day) []quota.Usage {
	usage, err := store.Range(t.Context(), user, day, day)
	require.NoError(t, err)
	return usage
}
