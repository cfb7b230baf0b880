package quotahttp_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/quotahttp"
)

func TestAShrinkFreesStoredRoomAndLeavesTheDay(t *testing.T) {
	s := serve(t, setup{
		limits: []quota.Limit{quota.MaxBytes(1000).InTotal()},
		client: quota.Options{KeepTotals: true, UploadsOnly: true},
		opts:   quotahttp.Options{Deferred: true},
		handler: func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Replaces") == "" || quotahttp.Replace(r, quota.Usage{Files: 1, Bytes: 900}) == nil {
				accept(w, r)
			}
		},
	})
	s.post(sized(900))
	refused := s.post(sized(200))
	assert.Equal(t, http.StatusRequestEntityTooLarge, refused.status)
	assert.Empty(t, refused.header.Get("Retry-After"))
	assert.Contains(t, refused.body, `"period":"stored"`)

	s.post(sized(300), "Replaces", "yes")
	s.post(sized(700))
	s.settled(2, 1600)
	total, err := s.quota.Total(t.Context(), "ada")
	require.NoError(t, err)
	assert.Equal(t, quota.Usage{Files: 2, Bytes: 1000}, total)
}

func TestARefusalHasTheDateOfTheBillingMonth(t *testing.T) {
	store, err := memstore.New(&memstore.Options{TTL: 32 * 24 * time.Hour})
	require.NoError(t, err)
	s := serve(t, setup{store: store, limits: []quota.Limit{quota.MaxFiles(1).PerMonthFrom(15)}})
	s.post(sized(1))
	refused := s.post(sized(1))
	assert.Equal(t, http.StatusTooManyRequests, refused.status)
	assert.Equal(t, "1166400", refused.header.Get("Retry-After"), "13.5 days")
	assert.Contains(t, refused.body, `"period":"month from 15"`)
	assert.Contains(t, refused.body, `"retry_at":"2026-03-15T00:00:00Z"`)
}
