package quotaweb_test

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
)

// startWriter turns the totals on after the page has started.
func (s site) startWriter() *quota.Client {
	writer, err := quota.New(s.store, &quota.Options{KeepTotals: true, UploadsOnly: true, Now: s.clock.Now, Limits: s.limits.Limits})
	require.NoError(s.t, err)
	require.NoError(s.t, writer.Check(s.t.Context()))
	return writer
}

func TestThePageShowsWhatIsStored(t *testing.T) {
	s := newSite(t, memory(t), "default: [15 GB stored, 100 uploads a day]\nusers:\n  bob: 2 GB/month from 15")
	page := s.get(http.StatusOK, "?user=alice")
	assert.Contains(t, page, "cannot be checked")
	assert.NotContains(t, page, "Stored now")

	writer := s.startWriter()
	for user, delta := range map[string]quota.Usage{"alice": quotatest.Usage(3, 15e9), "bob": quotatest.Usage(1, 2e9)} {
		_, err := writer.Add(t.Context(), user, delta)
		require.NoError(t, err)
	}
	s.await("?user=alice", "Cannot upload until files are deleted")
	s.await("?user=bob", "Cannot upload until 2026-03-15 00:00")

	_, err := writer.Add(t.Context(), "alice", quotatest.Usage(-1, -5e9))
	require.NoError(t, err)
	_, err = writer.Reserve(t.Context(), "alice", quotatest.Usage(1, 5e9))
	require.NoError(t, err)
	page = s.get(http.StatusOK, "?user=alice")
	assert.Contains(t, page, "Cannot upload while other uploads are under way")
	assert.Contains(t, page, "leave deletes out")
	assert.Regexp(t, `(?s)Stored now.*10,000,000,000 bytes.*id="period".*15,000,000,000 bytes`, page)

	s.await("", "Stored now")
	assert.Regexp(t, `(?s)id="period".*17,000,000,000 bytes.*Stored now.*12,000,000,000 bytes.*100% of 15 GB stored`, s.get(http.StatusOK, ""))
	assert.Contains(t, s.get(http.StatusBadRequest, "?user=alice&from=total&to=total"), "Those dates cannot be shown")
}

func TestAUserWithOnlyATotalIsNoSlip(t *testing.T) {
	s := newSite(t, memory(t), "default: 100 uploads a day")
	s.startWriter()
	total := quota.Counter{Key: quota.Key{User: "dormant", Day: quota.TotalDay()}, Usage: quotatest.Upload, TTL: quota.TotalTTL}
	require.NoError(t, s.store.Put(t.Context(), []quota.Counter{total}))

	assert.Contains(t, s.get(http.StatusOK, "?user=dormant"), "<h2>Can upload</h2>")
	assert.Contains(t, s.get(http.StatusOK, "?user=Dormant"), "Did you mean")
	s.await("", "on the days that it keeps")
	s.await("", "?user=dormant")
}
