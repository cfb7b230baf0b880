package upgrade_test

import (
	"encoding/json"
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
)

// A migration's records lapse after two TTLs on the real clock.
const goldenTTL = 50 * 365 * 24 * time.Hour

var march1 = quota.DayOf(clocktest.New().Now())

// golden is the folder in testdata with what one version of the formats has stored.
type golden string

func (g golden) path(name string) string { return filepath.Join(checkout, "testdata", string(g), name) }

func (g golden) ingest(t *testing.T, client *quota.Client) ingest.Summary {
	in, err := ingest.New(client, &ingest.Options{Logger: quotatest.Quiet})
	require.NoError(t, err)
	require.NoError(t, in.Files(t.Context(), g.path("inputs")))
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

func (g golden) redis(t *testing.T, opts quota.RedisOptions) quota.Store {
	server := redistest.Start(t)
	server.Load(g.path("redis.jsonl"))
	opts.TTL = goldenTTL
	return quotatest.RedisStore(t, server.Client(), opts)
}

func (g golden) copyOf(t *testing.T, name string) string {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS(g.path(name))))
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
