package main

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/reaper"
)

// allowOnly gives the user "job" the rows of the documented ACL that start with these words.
func allowOnly(t *testing.T, server *redistest.Server, rows ...string) {
	doc, err := os.ReadFile("../docs/guarantees.md")
	require.NoError(t, err)
	rules := []any{"acl", "setuser", "job", "reset", "on", ">s3cret", "~*"}
	for _, row := range rows {
		found := regexp.MustCompile("(?m)^\\| `?" + row + "[^|]*\\| `(\\+[^`]+)`").FindSubmatch(doc)
		require.NotNil(t, found, row)
		for rule := range strings.FieldsSeq(strings.ReplaceAll(string(found[1]), `\`, "")) {
			rules = append(rules, rule)
		}
	}
	server.Do(rules...)
}

// assertNothingDenied allows for what is only tried: by go-redis as it connects, by the
// command's first call, and by a scan.
func assertNothingDenied(t *testing.T, server *redistest.Server) {
	t.Helper()
	entries, err := server.Admin.ACLLog(t.Context(), 100).Result()
	require.NoError(t, err)
	for _, entry := range entries {
		assert.Regexp(t, `^(client\|.*|command.*|ping|info|script\|exists)$`, entry.Object)
	}
	server.Do("acl", "log", "reset")
}

func TestTheDocumentedACLsAreEnoughForAService(t *testing.T) {
	t.Parallel()
	server := redistest.StartCluster(t, 1, 0).Primaries[0]
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server.Do("flushall")
		rows := []string{"a cluster"}
		if opts.Scripts {
			rows = append(rows, "scripts")
		}
		allow := func(row string) {
			rows = append(rows, row)
			allowOnly(t, server, rows...)
		}
		rdb := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{server.Addr}, Username: "job", Password: "s3cret"})
		defer rdb.Close()
		s := quotatest.OnRedis(t, rdb, opts, quota.MaxFiles(10))

		allow("counting")
		s.MustAdd("u", quotatest.Upload)
		assert.Equal(t, quotatest.Upload, s.MustGet("u"))
		allow("event ids")
		require.NoError(t, s.Send(t.Context(), "u", "e").Err)
		assert.True(t, s.Send(t.Context(), "u", "e").Duplicate)
		allow("reservations")
		reservation, err := s.Reserve(t.Context(), "u", quotatest.Upload)
		require.NoError(t, err)
		_, err = reservation.Commit(t.Context(), quotatest.Upload)
		require.NoError(t, err)
		allow("WaitReplicas")
		opts.WaitReplicas, opts.WaitTimeout, opts.RetryFor = 1, time.Millisecond, -1
		require.ErrorContains(t, quotatest.OnRedis(t, rdb, opts).Send(t.Context(), "u", "e").Err, "0 of 1 replicas")
		assertNothingDenied(t, server)
		quotatest.AwaitExpiries(t, server)
	})
}

func TestTheDocumentedACLsAreEnoughForEachCommand(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	url := "redis://job:s3cret@" + server.Addr
	c.ok("add", "a", "--id", "e")
	c.env["QUOTA_STORE"] = url
	as := func(rows []string, args ...string) string {
		t.Helper()
		allowOnly(t, server, rows...)
		defer assertNothingDenied(t, server)
		return c.ok(args...)
	}
	as([]string{"migrate", "counting"}, "migrate", c.leveldb("data"), url)
	as([]string{"export"}, "diff", c.leveldb("data"), url)
	as([]string{"Check", "counting"}, "add", "a")
	as([]string{"migrate", "counting"}, "reconcile", c.file("truth.csv", "user,day,files,bytes\na,2026-03-01,3,5\n"),
		"--from", "2026-03-01", "--to", "2026-03-01", "--allow-open-day", "--apply", "--report", c.dir+"/report.jsonl")
	assert.Contains(t, as([]string{"export"}, "export"), "a,2026-03-01,3,5")
	assert.Contains(t, as([]string{"doctor", "counting", "event ids", "reservations", "ingest"}, "doctor"), "No problem found.")

	server.Do("sadd", "visitors", "ada")
	assert.Contains(t, as([]string{"reaper", "reaping in pages"}, "reap", "visitors", "--apply", "--paged"), "Deleted 1 key")
	server.Do("sadd", "visitors", "ada")
	allowOnly(t, server, "reaper")
	r, err := reaper.New(redistest.Dial(t, &redis.Options{Addr: server.Addr, Username: "job", Password: "s3cret"}), nil)
	require.NoError(t, err)
	_, err = r.Mark(t.Context(), "visitors", time.Unix(1, 0))
	require.NoError(t, err)
	deleted, err := r.Sweep(t.Context())
	require.NoError(t, err)
	assert.Equal(t, 1, deleted)
	assertNothingDenied(t, server)
}
