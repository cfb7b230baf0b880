package quotaweb_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
)

func zoneIsRecordedLater(t *testing.T, s scene) {
	s.clock.Advance(8 * time.Hour) // to 04:00 on 2 March in Shanghai
	s.add("bob", 1, 1, 1000)
	s.open("?days=1")

	shanghai, err := time.LoadLocation("Asia/Shanghai")
	require.NoError(t, err)
	writer, err := quota.New(s.store, &quota.Options{Location: shanghai, Now: s.clock.Now})
	require.NoError(t, err)
	require.NoError(t, writer.Check(t.Context()))
	_, err = writer.Add(t.Context(), "alice", quotatest.Uploads(100))
	require.NoError(t, err)

	s.open("?user=alice")
	assert.Equal(t, "Cannot upload until 2026-03-03 00:00 CST", s.b.Text("#answer h2"))
	assert.Contains(t, s.b.Text("footer"), "Days are in Asia/Shanghai")
	s.open("?days=1")
	assert.Regexp(t, `alice.*100% of 100 files/day`, s.b.Text("#top"))
}

func roomReturns(t *testing.T, s scene) {
	s.add("alice", 29, 1, 200<<10)
	s.add("alice", 9, 1, 50<<30-200<<10)
	s.add("alice", 0, 100, 0)
	require.Equal(t, http.StatusTooManyRequests, s.startUpload(s.url, "alice", 1)())

	s.open("?user=alice")
	assert.Equal(t, "answer", s.b.Eval("document.querySelector('section').id"))
	assert.Equal(t, "Cannot upload until 2026-03-02 00:00 UTC, and then only 200.0 KiB", s.b.Text("#answer h2"))
	assert.Contains(t, s.b.Text("#answer"), "no room left under 100 files/day and 50 GiB/30 days")
	assert.Regexp(t, `^2026-03-02 00:00 UTC in 12 hours\s+200.0 KiB and 100 files\s+2026-03-22 00:00 UTC in 20 days\s+5.0 GiB and 100 files\s*$`,
		s.b.Text("#answer tbody"))
	follow(t, s.b, "All that returns")
	assert.Regexp(t, `2026-03-02 00:00 UTC\s+200.0 KiB\s+200.0 KiB\s+2026-03-22 00:00 UTC\s+50.0 GiB\s+50.0 GiB`, s.b.Text("#limits details"))
	fits(t, s.b, "returns")

	s.clock.Advance(12 * time.Hour)
	s.open("?user=alice")
	assert.Equal(t, "Can upload only 200.0 KiB", s.b.Text("#answer h2"))
	assert.Equal(t, http.StatusTooManyRequests, s.startUpload(s.url, "alice", 200<<10+1)())
	assert.Equal(t, http.StatusOK, s.startUpload(s.url, "alice", 200<<10)())
}

func holdsTakeTheRoom(t *testing.T, s scene) {
	shows := func(headline, label, bar string) {
		t.Helper()
		s.open("?user=small")
		assert.Equal(t, headline, s.b.Text("#answer h2"))
		assert.Equal(t, label, s.b.Text(".limit h3 span"))
		assert.Equal(t, bar, s.b.Eval("document.querySelector('meter').value"))
	}
	finishFirst := s.startUpload(s.url, "small", 98_000)
	shows("Can upload only 2.0 KB", "98% held", "98")
	assert.Regexp(t, `12:05 UTC in 5 minutes\s+100.0 KB if an upload is abandoned`, s.b.Text("#answer"))
	fits(t, s.b, "holds")
	finishSecond := s.startUpload(s.url, "small", 2000)
	shows("Cannot upload while other uploads are under way", "no room left", "100")
	require.Equal(t, http.StatusOK, finishFirst())
	require.Equal(t, http.StatusOK, finishSecond())
	shows("Cannot upload until 2026-03-02 00:00 UTC", "no room left", "100")

	s.clock.Advance(24 * time.Hour)
	require.Equal(t, http.StatusOK, s.startUpload(s.url, "small", 10_000)())
	shows("Can upload", "10% used", "10")
	defer s.startUpload(s.url, "small", 30_000)()
	shows("Can upload", "40% used or held", "40")
	s.open("")
	assert.Contains(t, s.b.Text("#top"), "40% of 100 KB/day")
}

func mistypedID(t *testing.T, s scene) {
	s.add("Alice", 3, 1, 1000)
	s.open("?user=alice")
	assert.Regexp(t, `(?s)^No uploads under this exact id.*Did you mean Alice\?$`, s.b.Text("section"))
	fits(t, s.b, "slip")
	s.click("answer", "Alice")
	assert.Equal(t, "Can upload", s.b.Text("#answer h2"))
	fits(t, s.b, "healthy")

	s.add("bob", 0, 1, 1000)
	s.add("bob", 0, -1, -1000)
	s.open("?user=bob")
	assert.Equal(t, "Can upload", s.b.Text("#answer h2"), "a user who has deleted all is no slip")
}

func damagedCounter(t *testing.T, s scene) {
	s.add("alice", 0, 7, 7000)
	s.redis.Do("set", "{alice}_20260227", "text")
	s.open("?user=alice")
	assert.Regexp(t, `(?s)^Uploads cannot be checked.*damaged counter.*quota doctor`, s.b.Text("#answer"))
	assert.Regexp(t, `(?s)100 files/day\s+7% used.*50 GiB/30 days\s+cannot be checked`, s.b.Text("#limits"))
	assert.Regexp(t, `(?s)7,000 bytes.*counter is damaged: 2026-02-27`, s.b.Text("#period"))
	assert.NotContains(t, s.b.Text("body"), "WRONGTYPE")
	fits(t, s.b, "damage")

	s.open("")
	assert.Regexp(t, `(?s)Left out: 1 damaged counter.*alice`, s.b.Text("main"))
	s.click("period", "Today")
	assert.NotContains(t, s.b.Text("main"), "damaged")
}

func shortTTL(t *testing.T, s scene) {
	s.start(t, quota.RedisOptions{})
	s.add("42", 0, 1, 50<<30)
	s.open("?user=42")
	assert.Regexp(t, `The limit 1 TiB/month looks back.*TTL is 30 days, and must be 31 days or more`, s.b.Text("#answer"))
	assert.Regexp(t, `100 GiB/day\s+50% used`, s.b.Text("#limits"))
	assert.Contains(t, s.b.Text("#period"), "50.0 GiB")
	fits(t, s.b, "ttl")

	writer := quotatest.OnRedis(t, s.redis.Client(), quota.RedisOptions{TTL: monthTTL})
	require.NoError(t, writer.Check(t.Context()))
	s.open("?user=42")
	assert.Equal(t, "Can upload", s.b.Text("#answer h2"), "the writers have recorded a longer TTL")
}
